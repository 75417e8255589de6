"""Moments of stochastic population models: closures, asymptotics and exact answers, side by side.

A model is a list of transitions, each method takes that model, and each result answers the same
questions. Names are imported on first use, so that `import momentlab` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, ClosureWarning, ModelError

if TYPE_CHECKING:
    from .comparison import compare
    from .core.model import Model
    from .methods.asymptotics import asymptotics
    from .methods.equations import cumulant_equations, moment_equations
    from .methods.long_run import quasi_stationary, stationary
    from .methods.patches import PatchModel
    from .methods.simulation import simulate
    from .methods.transient import transient

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "ClosureWarning",
    "Model",
    "ModelError",
    "PatchModel",
    "asymptotics",
    "compare",
    "cumulant_equations",
    "moment_equations",
    "quasi_stationary",
    "simulate",
    "stationary",
    "transient",
]

_HOMES = {
    "Model": "core.model",
    "PatchModel": "methods.patches",
    "asymptotics": "methods.asymptotics",
    "compare": "comparison",
    "cumulant_equations": "methods.equations",
    "moment_equations": "methods.equations",
    "quasi_stationary": "methods.long_run",
    "simulate": "methods.simulation",
    "stationary": "methods.long_run",
    "transient": "methods.transient",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'momentlab' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
