"""Moments of stochastic population models: closures, asymptotics and exact answers, side by side.

A model is a list of transitions, each method takes that model, and each result answers the same questions. The public
names are listed in `__init__.pyi`. Each is imported on first use, so that `import momentlab` is quick.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.4.0"

_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
_MODULES = {name.name: line.module for line in _STUB.body if isinstance(line, ast.ImportFrom) for name in line.names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'momentlab' has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
