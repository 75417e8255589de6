"""The long run, for the methods that step through time. They start near it, and go on until they converge."""

from collections.abc import Callable

import numpy as np

from momentlab.core.moments.results import Result
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import HasStates, Initial, ProbabilityVector, starting
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.methods.closure.results import Trajectory
from momentlab.methods.closure.right_hand_side import UndefinedStart
from momentlab.methods.common.rate_equations import attractors, relaxation_time
from momentlab.methods.simulation.sample import Simulation

MEAN_ROUNDING = 1e-6  # A mean that exceeds a whole number by less than this is taken for that number.

# A simulation is sampled at two times, in units of the relaxation time. By the first, all but 0.25% of the start is
# forgotten. It counts as stationary if its moments at the two times differ by at most MAX_CHANGE standard errors, and
# its counts are correlated by at most MAX_CORRELATION standard errors. Otherwise it is run again, for longer.
SAMPLE_TIMES = np.array([6, 12])
MAX_CHANGE = 5
MAX_CORRELATION = 3
SAMPLE_TIME_FACTOR = 4
MAX_SIMULATIONS = 6

# A closure is integrated up to a horizon, in units of the model's time scale. It has converged if its values at the
# CHECK_FRACTIONS of the horizon agree to within STEADY_TOLERANCE. While it drifts, it is run again, for longer.
FIRST_HORIZON = 100
CHECK_FRACTIONS = np.linspace(0.7, 1, 16)
STEADY_TOLERANCE = 1e-6
HORIZON_FACTOR = 30
MAX_HORIZONS = 4


class LongRun:
    """Where the closures and the simulation start, and for how long they run.

    `counts` is a state near the `exact` mean or, without that, near the deterministic model's attractor. It has the
    conserved totals of the counts `given`. `has_stable_point` says whether some attractor is an isolated fixed point.
    """

    def __init__(self, model: Model, given: np.ndarray, extinct: Extinct | None, exact: Result | None) -> None:
        numeric = numeric_form(model)
        lattice = Lattice(model)
        ends = attractors(model, lattice, given, Survival(model, extinct))
        if exact is not None:
            centre = np.array([[exact.mean(name)] for name in model.species])
        else:
            centre = ends[0][:, -1:] if ends else given[:, None]
        near = lattice.nearest(given, np.ceil(centre[lattice.free] - MEAN_ROUNDING))
        state = near if numeric.allows(near)[0] else given[:, None]
        self.counts = dict(zip(model.species, state[:, 0].tolist()))

        # Some closures divide by the means. So if a count is 0, as a gene's may be, they start from the means instead.
        means = state if state.all() else np.where(centre < MEAN_ROUNDING, 0, centre)
        self._start = ProbabilityVector.at(means[:, 0])
        self._start_in_words = ", ".join(f"{name} = {mean:.6g}" for name, mean in zip(model.species, means[:, 0]))

        relaxations = [_relaxation_time(model, lattice, end) for end in ends]
        self.has_stable_point = any(relaxations)
        self._relaxation_time = relaxations[0] if len(ends) == 1 else None
        turnover = (1 + centre.sum()) / (abs(numeric.rates(centre)).sum() or 1)
        self._time_scale = max(filter(None, relaxations), default=turnover)

    def stationary_sample(self, simulate: Callable[[np.ndarray], Simulation]) -> Simulation:
        """Runs that have forgotten their start. `simulate(times)` makes them.

        The deterministic model's relaxation time is only a first guess. A queue near its capacity, for one, forgets
        far more slowly.
        """
        if self._relaxation_time is None:
            raise ModelError("With no single stable fixed point, it is not known how long a long run is. Give times.")
        for attempt in range(MAX_SIMULATIONS):
            times = SAMPLE_TIMES * self._relaxation_time * SAMPLE_TIME_FACTOR**attempt
            try:
                sample = simulate(times)
            except ModelError as reason:
                if attempt == 0:
                    raise
                raise ModelError(f"The simulation has not reached a steady state sooner. {reason}") from None
            if all(_has_forgotten_start(sample, name) for name in sample.model.species):
                return sample
        raise ModelError(f"The simulation has not reached a steady state by t = {times[-1]:.4g}. Give times.")

    def closure_limit(
        self, integrate: Callable[[ProbabilityVector, np.ndarray], Trajectory], moments: Callable[[Result], np.ndarray]
    ) -> Trajectory:
        """A closure's path, at times by which it has converged.

        `integrate(start, times)` gives a path, and `moments(path)` its means and variances at each time.
        """
        for attempt in range(MAX_HORIZONS):
            horizon = self._time_scale * FIRST_HORIZON * HORIZON_FACTOR**attempt
            try:
                path = integrate(self._start, horizon * CHECK_FRACTIONS)
            except UndefinedStart:
                raise ModelError(
                    f"Its equations are undefined near the long-run mean, at {self._start_in_words}."
                ) from None
            except ModelError as reason:
                raise ModelError(f"From {self._start_in_words}: {reason}") from None
            values = moments(path)
            is_steady = np.isclose(values, values[:, -1:], rtol=STEADY_TOLERANCE, atol=STEADY_TOLERANCE, equal_nan=True)
            moving = ~is_steady.all(axis=1)
            if not moving.any():
                return path
            directions = np.diff(values[moving]) > 0
            turns = np.count_nonzero(np.diff(directions), axis=1)
            if turns.min() > 1:  # one turn may be an overshoot
                raise ModelError(f"From {self._start_in_words} it is not steady by t = {horizon:.4g}: it oscillates.")
        raise ModelError(f"From {self._start_in_words} it is not steady by t = {horizon:.4g}: it drifts.")


def _has_forgotten_start(sample: Simulation, species: str) -> bool:
    """Whether the moments are the same at the sample's two times, and a run's second count has forgotten its first."""
    for order in (1, 2):
        change = abs(np.diff(sample.cumulant(**{species: order})))
        if change > MAX_CHANGE * np.hypot(*sample.standard_error(**{species: order})):
            return False
    counts = sample.counts(species)[sample.alive[-1]]
    covariance = np.cov(counts.T)
    # What is left of the start is about the square of this correlation, and so is far below the noise.
    return covariance[0, 1] <= MAX_CORRELATION * np.sqrt(covariance[0, 0] * covariance[1, 1] / len(counts))


def _relaxation_time(model: Model, lattice: Lattice, end: np.ndarray) -> float | None:
    """The relaxation time of an attractor, whose points are the columns of `end`, or None for a limit cycle.

    A path that has not converged is a slow spiral if it is damped all along, and otherwise a cycle.
    """
    times = [relaxation_time(model, lattice, point[:, None]) for point in end.T]
    return times[-1] if all(times) else None


def counts_for_the_long_run(model: Model, initial: Initial, extinct: Extinct | None) -> Values:
    """The given counts, or one state of an earlier result: all that the long run remembers is the conserved totals."""
    start = starting(numeric_form(model), initial)
    if not isinstance(initial, HasStates):
        return {model.species[model.position(name)]: count for name, count in initial.items()}
    if not np.array_equal(Lattice(model, start.states).basis, Lattice(model).basis):
        raise ModelError(
            "The long run depends on a conserved total, which the earlier result leaves uncertain. Give initial as "
            "counts, or give times."
        )
    alive = Survival(model, extinct).holds(start.states)
    state = start.states[:, np.where(alive, start.probabilities, 0).argmax()]
    return dict(zip(model.species, state.tolist()))
