"""`PatchModel`, the public interface to the patch model."""

import warnings
from typing import Any

import numpy as np

from momentlab import typeset
from momentlab.core.symbolic import inputs, parsing
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import AccuracyWarning, ModelError

from . import embedding, means, thinning
from .births import BirthRate
from .embedding import Embedding
from .thinning import PatchSimulation

MAX_PATCHES = 10**7
MAX_RUNS = 10**6
OUTPUT_TIMES = 5  # the number of times at which a simulation is recorded, the start included


class PatchModel:
    """A population in patches that disturbances empty, as in Ayati and Neuhauser (2001).

    Parameters
    ----------
    birth : str
        The rate at which a patch of ``x`` individuals gives birth, written as a rate in a `Model` is.
    parameters : mapping, optional
        The values of the other names in `birth`.
    disturbance : float
        The rate at which each patch is emptied.
    migration : float
        The probability that a newborn goes to a patch chosen at random.

    Attributes
    ----------
    colony : Model
        One patch with births alone.
    disturbance, migration : float
        As they were given.

    Examples
    --------
    >>> import momentlab as ml
    >>> forest = ml.PatchModel("x * exp(-gamma * x)", {"gamma": 0.2}, disturbance=0.2)
    >>> [round(mean, 2) for mean in (forest.mean_field(), forest.embedding(), forest.exact_mean())]
    [8.05, 5.56, 5.65]
    """

    def __init__(self, birth: str, parameters: Values | None = None, *, disturbance: float, migration: float = 1):
        self._formula = parsing.expression(str(birth))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*though the jump needs x")  # seeds may blow in to an empty patch
            self.colony = Model([f"x -> 2 x @ {birth}"], parameters)
        self._birth_rate = BirthRate(self.colony)
        self.disturbance = inputs.real(disturbance, "disturbance")
        self.migration = float(inputs.exact(migration, "migration"))
        if not 0 <= self.migration <= 1:
            raise ModelError(f"migration is a probability, from 0 to 1, not {migration}.")

    def birth(self, x: Any) -> Any:
        """The rate at which a patch gives birth.

        Parameters
        ----------
        x : float or array
            The population of the patch, which need not be whole.

        Returns
        -------
        float or array
            Shaped like `x`.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> forest.birth([0, 5]).round(4).tolist()
        [0.0, 1.8394]
        """
        with np.errstate(all="ignore"):
            # Adding zeros gives a constant rate the shape of x.
            return self._birth_rate(np.float64(x)) + np.zeros_like(x, dtype=float)

    def mean_field(self) -> float:
        """The long-run mean of a patch by the mean field, which ignores migration.

        Returns
        -------
        float
            The limit of du/dt = birth(u) - disturbance · u, from u = 1.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> round(forest.mean_field(), 4)
        8.0472
        """
        return means.mean_field(self._birth_rate, self.disturbance)

    def exact_mean(self) -> float:
        """The exact stationary mean of a patch, when there are infinitely many patches.

        There is an `AccuracyWarning` if an Allee effect makes the long run depend on the start.

        Returns
        -------
        float
            If there are several stationary means, this is the first that is reached from a mean of 1.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> round(forest.exact_mean(), 4)
        5.6451
        """
        return means.exact_mean(self._birth_rate, self.disturbance, self.migration)

    def embedding(self, u0: float = 1) -> float:
        """The long-run mean of a patch by the Markov embedding of Ayati and Neuhauser (2001), which ignores migration.

        Parameters
        ----------
        u0 : float
            The mean at time 0, on which the answer depends.

        Returns
        -------
        float
            The limit of the mean u in `embedding_path`.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> round(forest.embedding(u0=1), 4)
        5.5583
        """
        return embedding.long_run_mean(self._birth_rate, self.disturbance, inputs.real(u0, "u0"))

    def embedding_path(self, times: Any, u0: float = 1) -> Embedding:
        """The Markov embedding through time: equations (5) to (7) of Ayati and Neuhauser (2001).

        Parameters
        ----------
        times : list of float
            In increasing order. It need not include 0.
        u0 : float
            The mean at time 0.

        Returns
        -------
        Embedding
            The mean ``u``, with ``v`` and ``integral``, at each time.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> forest.embedding_path([0, 10, 100]).u.round(2).tolist()
        [1.0, 4.97, 5.56]
        """
        return embedding.solve(self._birth_rate, self.disturbance, inputs.real(u0, "u0"), inputs.output_times(times))

    def simulate(
        self,
        patches: int = 100,
        runs: int = 100,
        t_end: float = 100,
        seed: int | None = None,
        *,
        threads: int | None = None,
    ) -> PatchSimulation:
        """Exact runs from one individual in every patch, by thinning (Lewis and Shedler, 1979).

        A run that dies out counts as 0 in the mean, with an `AccuracyWarning`.

        Parameters
        ----------
        patches : int
            The number of patches in each run.
        runs : int
            The number of runs, at least 2.
        t_end : float
            The time at which each run ends.
        seed : int, optional
            A seed gives the same result on any number of threads. Without one, each call differs.
        threads : int, optional
            By default every core, or the environment variable ``MOMENTLAB_THREADS``.

        Returns
        -------
        PatchSimulation
            The mean of a patch at `t_end`, with its standard error and its history.

        Examples
        --------
        >>> import momentlab as ml
        >>> forest = ml.PatchModel("x * exp(-0.2 * x)", disturbance=0.2)
        >>> sample = forest.simulate(patches=100, runs=100, t_end=100, seed=1)
        >>> round(sample.mean, 1), abs(sample.mean - forest.exact_mean()) < 3 * sample.standard_error
        (5.6, True)
        """
        patches = inputs.whole(patches, "patches", 1, MAX_PATCHES)
        runs = inputs.whole(runs, "runs", 2, MAX_RUNS)
        times = np.linspace(0, inputs.real(t_end, "t_end"), OUTPUT_TIMES)
        result = thinning.simulate(
            self._birth_rate, self.disturbance, self.migration, patches, runs, times, seed, threads
        )
        extinct_runs = np.count_nonzero(result.history[:, -1] == 0)
        if extinct_runs and self.birth(0) == 0:
            message = f"{extinct_runs} of {runs} runs died out, and count as 0 in the mean."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return result

    def __repr__(self) -> str:
        keywords = f"disturbance={self.disturbance:g}, migration={self.migration:g}"
        given = self.colony.parameters.items()
        parameters = {name: value if value.is_number else str(value) for name, value in given}
        return f"PatchModel({str(self._formula)!r}, parameters={parameters}, {keywords})"

    def _repr_latex_(self) -> str:
        def as_latex(formula: Any) -> str:
            return typeset.latex(formula, self.colony.symbols, decimals=True)

        assignments = []
        for name, value in self.colony.parameters.items():
            shown = f"{float(value):g}" if value.is_number else as_latex(value)
            assignments.append(f"{typeset.name(name)} = {shown}")
        assignments.append(rf"\delta = {self.disturbance:g}")
        assignments.append(f"m = {self.migration:g}")
        values = r",\quad ".join(assignments)
        return rf"$\displaystyle \beta(x) = {as_latex(self._formula)},\qquad {values}$"
