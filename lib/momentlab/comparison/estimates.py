"""Estimates of the methods' errors, which need no exact answer.

A closure of order n is measured against the normal closure at the orders n + 1 and n + 2, and the larger gap is its
estimate. The closure's own next order is a poor guide, because it often makes the same mistake, and in a symmetric
model it gives the very same answer. The series is measured against itself with one more term.
"""

import math
from functools import partial

import numpy as np

from momentlab import limits
from momentlab.errors import ModelError, TooLarge
from momentlab.methods.closure.equations import linear_noise
from momentlab.methods.closure.hierarchy import Truncation

from .answers import Answers
from .boundaries import Boundaries

MAX_EQUATIONS = 400  # A larger system takes seconds, so it is solved only if its order is at most `_max_order`.
MAX_TERMS = 20_000  # The same holds for equations times Taylor coefficients, where a rate is no polynomial.
# A boundary that may cause a larger relative error than this leaves no estimate. That happens once the mean is within
# about three standard deviations of it. If the effect is smaller, every estimate is raised to at least that.
MAX_BOUNDARY_EFFECT = 0.01
# The path is searched for a boundary at these fractions of the last time. An outbreak is most at risk very early.
PATH_FRACTIONS = np.union1d(np.geomspace(1e-4, 1, 60), np.linspace(0, 1, 101))


class Estimates:
    """`gaps[method]` has the gaps that estimate a method's error, shaped like its answer.

    `notes[method]` says why it has no estimate, or a weaker one than usual. If `obstacle` is not empty, it is a clause
    that says why no method has one. `floor` is the relative error that the boundaries may cause in any method.
    """

    def __init__(self, answers: Answers, orders: list[int]) -> None:
        self._answers = answers
        # These orders are solved however slow they are. With no reference, the lowest order needs the one above it.
        self._max_order = max([2, *orders, 0 if answers.reference else min(orders, default=2) + 1])
        self.gaps: dict[str, np.ndarray] = {}
        self.notes: dict[str, str] = {}
        self.floor, self.obstacle = 0.0, ""
        methods = [method for method in answers.values if method not in ("exact", "simulation")]
        if methods:
            self.floor, self.obstacle = self._boundary_effect()
        for method in methods:
            answer = answers.values[method]
            self.gaps[method] = answer * np.nan
            if self.obstacle:
                continue
            try:
                self.gaps[method] = self._of_closure(method) if method in answers.closed else self._of_series(method)
            except ModelError as reason:
                self.notes[method] = f"There is no estimate. {reason}"

    def _boundary_effect(self) -> tuple[float, str]:
        """The largest relative error that a boundary may cause, and the obstacle to an estimate if there is one."""
        answers = self._answers
        try:
            boundaries = Boundaries(answers.model, answers.start.likeliest, answers.extinct)
            effects: list[tuple[float, str]] = []
            if boundaries.blocked or boundaries.groups:
                grid = None if answers.times is None else np.union1d(answers.times, answers.times[-1] * PATH_FRACTIONS)
                path = answers.path(linear_noise(answers.model), grid)
                effects += boundaries.effects(path, np.asarray(path.times if grid is None else answers.times))
        except ModelError as reason:
            return 0, f"the distance from the limits and from extinction is not known. {str(reason).rstrip('.')}"
        effect, cause = max(effects, default=(0, ""))
        if effect > MAX_BOUNDARY_EFFECT:
            return 0, f"{cause}, and the approximations ignore that"
        if answers.long_run and not answers.long_run.has_stable_point:
            return 0, "the deterministic model has no isolated stable fixed point for the approximations to describe"
        return effect, ""

    def _of_closure(self, method: str) -> np.ndarray:
        closed = self._answers.closed[method]
        try:
            return self._gaps_to_normal(method, closed.order)
        except ModelError as reason:
            try:
                self._refuse_if_slow(closed.order + 1)
                following, _ = self._answers.solve(closed.at_next_order())
            except ModelError:
                raise reason from None
            self.notes[method] = f"The estimate is weaker than usual: it is the gap to its own next order. {reason}"
            return abs(following - self._answers.values[method])

    def _of_series(self, method: str) -> np.ndarray:
        answers = self._answers
        gaps = abs(answers.asymptotics(answers.terms + 1) - answers.values[method])
        if gaps.all():
            return gaps
        # A term that happens to vanish says nothing of the later ones. With k terms the series is like order k.
        return np.where(gaps == 0, self._gaps_to_normal(method, answers.terms), gaps)

    def _gaps_to_normal(self, method: str, order: int) -> np.ndarray:
        """The larger of a method's gaps to the normal closure at the next two orders, skipping one that fails."""
        gaps, reasons = {}, []
        for higher in (order + 1, order + 2):
            try:
                normal = self._answers.once(("normal", higher), partial(self._normal_answer, higher))
                gaps[higher] = abs(normal - self._answers.values[method])
            except ModelError as reason:
                reasons.append(reason)
        if not gaps:
            raise reasons[0]
        if reasons:
            self.notes[method] = f"The estimate is weaker than usual: it rests on order {min(gaps)} alone. {reasons[0]}"
        return np.max([*gaps.values()], axis=0)

    def _normal_answer(self, order: int) -> np.ndarray:
        """The normal closure's answer, in its conditional form if the model has a gene that is on or off."""
        self._refuse_if_slow(order)
        try:
            closed = self._answers.close("conditional-normal", order)
        except ModelError:
            closed = self._answers.close("normal", order)
        return self._answers.solve(closed)[0]

    def _refuse_if_slow(self, order: int) -> None:
        """Refuse equations that would take too long. Those above the library's limit get its own refusal later."""
        model = self._answers.model
        count = math.comb(len(model.species) + order, order) - 1
        held = [
            len(rate.free_symbols & {*model.symbols}) for rate in model.rates if not rate.is_polynomial(*model.symbols)
        ]
        coefficients = math.comb(max(held, default=0) + Truncation().degree_kept(None, order), max(held, default=0))
        is_large = count > MAX_EQUATIONS or count * coefficients > MAX_TERMS
        if order > self._max_order and is_large and count <= limits.EQUATIONS:
            raise TooLarge(f"Order {order}, with {count:,} equations, would be slow. To try it, add it to orders.")
