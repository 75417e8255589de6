"""The long run, for the methods that step through time: they start near its end, and go on until they settle."""

from collections.abc import Callable

import numpy as np

from momentlab.core.moments.results import Result
from momentlab.core.numeric.form import numeric_form
from momentlab.core.numeric.starts import HasStates, Initial, Start, starting
from momentlab.core.numeric.structure import Extinct, Lattice, Survival
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError
from momentlab.methods.closure.slope import UndefinedStart
from momentlab.methods.common.rate_equations import attractors, relaxation_time

MEAN_ROUNDING = 1e-6  # a mean that is this little above a whole number is that number

SIMULATED = np.array([6, 12])  # relaxation times. By the first, all but 0.25% of the start is forgotten.
STANDARD_ERRORS = 5  # by which a settled simulation may differ between those times

FIRST_HORIZON = 100  # time scales, for which a closure is followed at first,
HORIZON_GROWTH = 30  # and then so many times as long while it drifts,
MOST_HORIZONS = 4  # up to so many tries
WATCHED = np.linspace(0.7, 1, 16)  # shares of the horizon, at which a closure that has settled
STEADY_TOLERANCE = 1e-6  # has the same values to within this


class LongRun:
    """`counts` is a state near the exact mean or, without that, near where the deterministic model ends."""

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

        # Some closures divide by the means. Where a count is 0, as for a gene that is on or off, its mean may not be.
        means = state if state.all() else np.where(centre < MEAN_ROUNDING, 0, centre)
        self._start = Start(means, np.ones(1))
        self._described = ", ".join(f"{name} = {mean:.6g}" for name, mean in zip(model.species, means[:, 0]))

        relaxations = [_relaxation(model, lattice, end) for end in ends]
        self._relaxation = relaxations[0] if len(ends) == 1 else None
        turnover = (1 + centre.sum()) / (abs(numeric.rates(centre)).sum() or 1)
        self._time_scale = max(filter(None, relaxations), default=turnover)

    def times_to_simulate(self) -> np.ndarray:
        if self._relaxation is None:
            raise ModelError("With no single stable fixed point, it is not known how long a long run is. Give times.")
        return SIMULATED * self._relaxation

    def check_simulation(self, values: np.ndarray, noise: np.ndarray) -> None:
        """Refuse a simulation whose values differ between its two times by more than their noise."""
        change = abs(values[:, 1] - values[:, 0])
        if (change > STANDARD_ERRORS * np.hypot(noise[:, 0], noise[:, 1])).any():
            raise ModelError(f"The simulation has not settled by t = {self.times_to_simulate()[-1]:.4g}. Give times.")

    def settle(self, follow: Callable[[Start, np.ndarray], np.ndarray]) -> np.ndarray:
        """Where a closure comes to rest. `follow(start, times)` gives its values."""
        for attempt in range(MOST_HORIZONS):
            horizon = self._time_scale * FIRST_HORIZON * HORIZON_GROWTH**attempt
            try:
                values = follow(self._start, horizon * WATCHED)
            except UndefinedStart:
                raise ModelError(f"Its equations are undefined near the long-run mean, at {self._described}.") from None
            except ModelError as reason:
                raise ModelError(f"From {self._described}: {reason}") from None
            moving = ~np.isclose(
                values, values[:, -1:], rtol=STEADY_TOLERANCE, atol=STEADY_TOLERANCE, equal_nan=True
            ).all(axis=1)
            if not moving.any():
                return values[:, -1:]
            directions = np.diff(values[moving]) > 0
            turns = np.count_nonzero(np.diff(directions), axis=1)
            if turns.min() > 1:  # one turn may be an overshoot
                raise ModelError(f"From {self._described} it has not settled by t = {horizon:.4g}: it oscillates.")
        raise ModelError(f"From {self._described} it has not settled by t = {horizon:.4g}: it drifts.")


def _relaxation(model: Model, lattice: Lattice, end: np.ndarray) -> float | None:
    """Of an attractor. A path that has not settled is a slow spiral if it is damped all along, and else a cycle."""
    times = [relaxation_time(model, lattice, point[:, None]) for point in end.T]
    return times[-1] if all(times) else None


def counts_for_the_long_run(model: Model, initial: Initial, extinct: Extinct | None) -> Values:
    """The given counts, or one state of an earlier result: all that the long run remembers is the conserved totals."""
    start = starting(numeric_form(model), initial)
    survival = Survival(model, extinct)
    if not isinstance(initial, HasStates):
        return {model.species[model.position(name)]: count for name, count in initial.items()}
    if not np.array_equal(Lattice(model, start.states).basis, Lattice(model).basis):
        raise ModelError(
            "The long run depends on a conserved total, which the earlier result leaves uncertain. Give initial as "
            "counts, or give times."
        )
    alive = survival.holds(start.states)
    state = start.states[:, np.where(alive, start.probabilities, 0).argmax()]
    return dict(zip(model.species, state.tolist()))
