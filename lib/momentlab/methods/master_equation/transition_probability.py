"""The chance of going from one state to another in a given time, to many digits however small it is."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentlab import limits
from momentlab.core.numeric.form import NumericModel
from momentlab.core.numeric.schedule import Piece
from momentlab.core.numeric.starts import ProbabilityVector
from momentlab.errors import ModelError
from momentlab.methods.projection.states.growth import Trial, settle
from momentlab.methods.projection.states.space import Process
from momentlab.methods.projection.states.window import Window
from momentlab.methods.projection.steps.box import Box
from momentlab.methods.projection.steps.evolution import Snapshot, follow
from momentlab.methods.projection.steps.short_steps import CHEAP_STEP, SMALL_BOX
from momentlab.methods.projection.steps.uniformisation import Uniformiser

STEP_TOLERANCE = 1e-9  # relative, so that a log-likelihood is smooth enough for derivatives by differences
USUAL_CHANCE = 1e-8  # a step that the model explains at all is seldom rarer, so one pass is usually enough
NEGLIGIBLE_CHANCE = 1e-25  # dropped from a shared column, which then resolves a step of about 1e-13
DETOUR_STATES = 10_000  # round a step, beyond which no way to make it is likely to be found
SMALLEST_SHARE = 1e-303  # of the runs that could still arrive: a float keeps too few digits of less


class Chance(NamedTuple):
    log: float
    impossible_rates: float  # about the chance of being where a negative rate was taken as 0


def transition_probability(numeric: NumericModel, before: np.ndarray, after: np.ndarray, pieces: list[Piece]) -> Chance:
    """From the state `before`, at the start of the first piece of time, to `after` at the end of the last.

    A refusal is a clause, to follow a name for the step.
    """
    # A run is killed once it surely cannot arrive, or such runs could outweigh the others by more than a float's range.
    lowest = np.where(numeric.jumps.max(axis=0) <= 0, after, 0)
    highest = np.where(numeric.jumps.min(axis=0) >= 0, after, limits.COUNT)

    def is_after(states: np.ndarray) -> np.ndarray:
        return (states == after[:, None]).all(axis=0)

    def may_arrive(states: np.ndarray) -> np.ndarray:
        can_move = numeric.varies_in_time or (numeric.rates(states) > 0).any(axis=0)
        return (can_move | is_after(states)) & Window(lowest, highest).holds(states)

    def log_chance(now: Snapshot) -> float:
        share = now.vector.probabilities @ is_after(now.vector.states)
        return now.log_survival + math.log(share) if share > SMALLEST_SHARE else -math.inf

    process = Process(numeric, before[:, None], may_arrive, skips_impossible=True)
    free = process.free
    is_on_lattice = (process.lattice.nearest(before, after[free, None])[:, 0] == after).all()
    if not (is_on_lattice and may_arrive(before[:, None])[0] and process.bounds.holds(after[free, None])[0]):
        raise ModelError("is impossible: no run of the model's jumps makes it.")

    # Runs that stray far from both ends are not followed further. A growing population may have little else.
    def solve(window: Window) -> Trial:
        near = replace(process, active=window.within(Window(lowest[free], highest[free])))
        start, end = ProbabilityVector.at(before), np.array([pieces[-1].end])
        (now,) = follow(near, start, end, STEP_TOLERANCE / 10, log_chance, math.log(USUAL_CHANCE), pieces)
        states, p = now.vector
        log = log_chance(now)
        strayed = window.faces_passed(states[free])[:-1] @ p
        leaks = strayed / np.maximum(strayed, max(math.exp(log - now.log_survival), SMALLEST_SHARE))
        may_agree = log > -math.inf or window.volume > DETOUR_STATES
        return Trial((now, log), len(p), np.append(leaks, 0), log if may_agree else math.nan)

    now, log = settle(_round_steps(process, before[:, None], after[:, None]), solve, STEP_TOLERANCE, process.max_states)
    if log == -math.inf:
        raise ModelError("is impossible at these rates, or needs a long detour, or is too unlikely for a float.")
    states, p = now.vector
    faulty = [p @ numeric.faults(states, numeric.rates(states, piece.middle)).any(axis=0) for piece in pieces]
    return Chance(log, float(max(faulty)) * math.exp(now.log_survival))


def easy_chances(
    numeric: NumericModel, before: np.ndarray, after: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two parts of a `Chance` for many steps at once, if the rates are fixed and all fit in one small box.

    Steps with the same start and the same gap share a column of the transition matrix, and each column is a single
    uniformisation. A step gets NaN if that would be slow, or if what the column loses could matter to it.
    """
    chances, lost, faulty = np.full((3, len(gaps)), np.nan)
    process = Process(numeric, np.hstack([before, after]), skips_impossible=True)
    window = _round_steps(process, before, after).within(process.bounds)
    if numeric.varies_in_time or window.volume > SMALL_BOX:
        return chances, faulty
    box = Box(process, window)
    uniformiser = Uniformiser(box)
    fastest = uniformiser.fastest(Piece(0, 1, steady=True), 0, 1).max()
    uniformiser.prepare(fastest or 1, NEGLIGIBLE_CHANCE, NEGLIGIBLE_CHANCE)
    cells = np.arange(box.size)
    states = box.states_of(cells)
    is_faulty = numeric.faults(states, numeric.rates(states)).any(axis=0)
    is_rim = ~box.is_inner

    starts, ends = box.cells_of(before), box.cells_of(after)
    columns = np.unique(gaps, return_inverse=True)[1] * box.size + starts
    order = np.argsort(columns)
    for steps in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
        start, gap = starts[steps[0]], gaps[steps[0]]
        if fastest * gap * box.size * len(numeric.jumps) < CHEAP_STEP * len(steps):
            uniformiser.clear_losses()
            p = uniformiser.advance(1.0 * (cells == start), 0, gap)
            lost[steps] = uniformiser.dropped + p @ is_rim
            chances[steps], faulty[steps] = p[ends[steps]], p @ is_faulty
    return np.log(np.where(lost < STEP_TOLERANCE * chances, chances, np.nan)), faulty


def _round_steps(process: Process, before: np.ndarray, after: np.ndarray) -> Window:
    """Hardly any run of a stable population strays by twelve Poisson standard deviations, so this window usually does.

    In four species or more, so wide a window would cost more than several smaller ones.
    """
    ends = np.hstack([before, after])[process.free]
    deviations = 12 if len(process.free) < 4 else 2
    stride = abs(after - before)[process.free].sum(axis=0).max()
    return Window.holding(ends, stride + deviations * np.sqrt(ends.max(axis=1) + 4 * process.reach**2)[:, None])
