"""The patch model as the user holds it."""

import warnings
from typing import Any

import numpy as np

from momentlab import typeset
from momentlab.core.symbolic import inputs, parsing
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError

from . import embedding, means
from .births import Births
from .embedding import Embedding
from .thinning import Forests, PatchSimulation

MOST_PATCHES = 10**7
MOST_PATCH_RUNS = 10**6
READINGS = 5  # times at which a simulation is read, the start included


class PatchModel:
    """A patch holding x individuals gives birth at the rate `birth`, and is emptied at the rate `disturbance`.

    With probability `migration` a newborn goes to a patch chosen at random. `colony` is the `Model` of
    one patch with births alone.
    """

    def __init__(self, birth: str, parameters: Values | None = None, *, disturbance: float, migration: float = 1):
        self._formula = parsing.expression(str(birth))
        self.colony = Model([f"x -> 2 x @ {birth}"], parameters)
        self._births = Births(self.colony)
        self.disturbance = inputs.real(disturbance, "disturbance")
        self.migration = float(inputs.exact(migration, "migration"))
        if not 0 <= self.migration <= 1:
            raise ModelError(f"migration is a probability, from 0 to 1, not {migration}.")

    def birth(self, x: Any) -> Any:
        """The birth rate at a population, or an array of them."""
        with np.errstate(all="ignore"):
            return self._births(np.float64(x)) + np.zeros_like(x, dtype=float)  # a constant rate takes the shape of x

    def mean_field(self) -> float:
        """The long-time value of du/dt = birth(u) - disturbance * u, from u = 1."""
        return means.mean_field(self._births, self.disturbance)

    def exact_mean(self) -> float:
        """The stationary mean with infinitely many patches."""
        return means.exact_mean(self._births, self.disturbance, self.migration)

    def embedding(self, u0: float = 1) -> float:
        """The long-time mean by the Markov embedding. It depends on the start, `u0`, and ignores migration."""
        return embedding.limit(self._births, self.disturbance, inputs.real(u0, "u0"))

    def embedding_path(self, times: Any, u0: float = 1) -> Embedding:
        """The solution of the paper's equations (5) to (7)."""
        return embedding.path(self._births, self.disturbance, inputs.real(u0, "u0"), inputs.output_times(times))

    def simulate(
        self,
        patches: int = 100,
        runs: int = 100,
        t_end: float = 100,
        seed: int | None = None,
        *,
        threads: int | None = None,
    ) -> PatchSimulation:
        """Exact runs from one individual in every patch. A seed gives one result on any number of threads."""
        patches = inputs.whole(patches, "patches", 1, MOST_PATCHES)
        runs = inputs.whole(runs, "runs", 2, MOST_PATCH_RUNS)
        times = np.linspace(0, inputs.real(t_end, "t_end"), READINGS)
        forests = Forests(self._births, self.disturbance, self.migration, patches, runs, times, seed)
        result = forests.simulate(threads)
        empty = np.count_nonzero(result.history[:, -1] == 0)
        if empty and self.birth(0) == 0:
            message = f"{empty} of {runs} runs died out, and count as 0 in the mean."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return result

    def __repr__(self) -> str:
        rest = f"disturbance={self.disturbance:g}, migration={self.migration:g}"
        given = self.colony.parameters.items()
        parameters = {name: value if value.is_number else str(value) for name, value in given}
        return f"PatchModel({str(self._formula)!r}, parameters={parameters}, {rest})"

    def _repr_latex_(self) -> str:
        def written(formula: Any) -> str:
            return typeset.latex(formula, self.colony.symbols, decimals=True)

        facts = []
        for name, value in self.colony.parameters.items():
            shown = f"{float(value):g}" if value.is_number else written(value)
            facts.append(f"{typeset.name(name)} = {shown}")
        facts.append(rf"\delta = {self.disturbance:g}")
        facts.append(f"m = {self.migration:g}")
        values = r",\quad ".join(facts)
        return rf"$\displaystyle \beta(x) = {written(self._formula)},\qquad {values}$"
