"""Writes the Python source of a kernel, which is the loop that simulates the events of one particular model.

A general loop would have to look up every rate and jump in a table. Instead, we write the model's own formulas into one
of the templates in `kernels`, and Numba compiles the result. Here is the whole kernel for single runs of the SIS model.
The count I is called x0, and the parameter b is called c0.

>>> import momentlab as ml
>>> from momentlab.methods.simulation import kernels
>>> sis = ml.Model(["I -> 2 I @ b * I * (400 - I)", "I -> 0 @ I"], {"b": 0.005})
>>> source = Source(NumericModel(sis))
>>> source.constants.tolist()
[0.005]
>>> print(source.fill(kernels.ONE_RUN).strip())
def kernel(lanes, lane, constants):
    c0 = constants[0]
    x0 = lanes.counts[0, lane]
    generator = load(lanes.generator, lane)
    time = lanes.time[lane]
    next_output = lanes.next_output[lane]
    events = 0
    while True:
        lanes.before[0, lane] = x0
        a0 = (c0 * x0 * ((400.0) + ((-1.0) * x0)))
        s0 = a0
        a1 = x0
        s1 = s0 + a1
        total = s1
        possible = (a0 >= 0) & (a1 >= 0) & (total < inf)
        wait, generator = exponential(generator)
        time += wait / abs(total)  # a total of 0 may carry a minus sign
        u, generator = uniform(generator)
        u *= total
        j = uint64(int(u >= s0))
        x0 += JUMPS[j, 0]
        events += 1
        can_go_on = possible and time <= next_output and (x0 >= 0)
        if not can_go_on or events == EVENTS_PER_CALL:
            break
    lanes.counts[0, lane] = x0
    store(lanes.generator, lane, generator)
    lanes.time[lane] = time if total > 0 else inf
    lanes.total[lane] = total if possible else nan
    lanes.events[lane] += events
    return uint64(not can_go_on) << lane
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from momentlab.core.numeric import codegen, intervals
from momentlab.core.numeric.form import NumericModel, constants_in_time
from momentlab.core.symbolic.model import Model
from momentlab.errors import TooLarge

# The time to compile grows about as the cube of the number of propensities, and is half a minute for this many.
MAX_GROUPS = 500
# With more transitions than this, those whose propensities are proportional are grouped.
MAX_UNGROUPED = 200


class Source:
    """The lines of Python that a model contributes to a kernel.

    `parts` has the lines that replace each name in braces in a template. `constants` has the numbers that a kernel
    receives as its last argument, and `groups` has the tables in which it looks up its events.
    """

    def __init__(self, numeric: NumericModel) -> None:
        model = numeric.model
        self.groups = _group_transitions(numeric)
        self._jumps = self.groups.smallest_jumps
        self._limited = np.flatnonzero(np.isfinite(numeric.ceilings))
        formulas = self.groups.totals
        species = range(len(model.species))

        if numeric.varies_in_time:
            bounds = _Bounds(model, formulas)
            code = codegen.code((*formulas, *bounds.fixed), (*model.symbols, model.clock))
            fixed = code.sources[len(formulas) :]
            thinning_parts = {
                "clock": [code.names[model.clock]],
                "bounds_in_time": [f"w{k} = {text.format(*fixed)}" for k, text in enumerate(bounds.in_time)],
                "bounds": self._total_bounds([text.format(*fixed) for text in bounds.rates]),
            }
        else:
            code = codegen.code(formulas, model.symbols)
            thinning_parts = {}

        values = {f"ceiling{i}": numeric.ceilings[i] for i in self._limited}
        values |= {f"c{k}": number for k, number in enumerate(constants_in_time(model, code)(0.0))}
        self.constants = np.array(list(values.values()), dtype=float)

        falling = [f"(x{i} >= 0)" for i in species if numeric.jumps[:, i].min() < 0]
        self.parts = thinning_parts | {
            "load_constants": [f"{name} = constants[{k}]" for k, name in enumerate(values)],
            "load_counts": [f"x{i} = lanes.counts[{i}, lane]" for i in species],
            "keep_counts": [f"lanes.counts[{i}, lane] = x{i}" for i in species],
            "keep_before": [f"lanes.before[{i}, lane] = x{i}" for i in species],
            "rates": self._propensities(code.sources[: len(formulas)]),
            "jump_by_table": self._jump_by_search() if self.groups.thresholds else self._jump_by_table(),
            "jump_by_selection": self._jump_by_search() if self.groups.thresholds else self._jump_by_selection(),
            "none_below_zero": [" & ".join(falling) or "True"],
        }

    def fill(self, template: str) -> str:
        """Fill in a template. A line with a name in braces is repeated once for each line of the part of that name."""
        lines = []
        for line in template.splitlines():
            if slot := re.search(r"\{(\w+)\}", line):
                lines += [line.replace(slot[0], text) for text in self.parts[slot[1]]]
            else:
                lines.append(line)
        return "\n".join(lines)

    def _within_limits(self, j: int) -> str:
        """The condition that jump j stays within the limits, or "" if it always does.

        For a group, the condition fails only if every member would pass a limit.
        """
        jump = self._jumps[j]
        return " & ".join(f"(x{i} + {jump[i]} <= ceiling{i})" for i in self._limited if jump[i] > 0)

    def _propensities(self, sources: list[str]) -> list[str]:
        """Lines that compute the propensities a0, a1, ... and their running sums, and check that they are valid."""
        lines = []
        for j, text in enumerate(sources):
            lines.append(f"a{j} = {text}")
            if condition := self._within_limits(j):
                lines.append(f"a{j} = unless({condition}, 0.0, a{j})")
            lines.append(f"s{j} = s{j - 1} + a{j}" if j else "s0 = a0")
        signs = " & ".join(f"(a{j} >= 0)" for j in range(len(sources)))
        return [*lines, f"total = s{len(sources) - 1}", f"possible = {signs} & (total < inf)"]

    def _jump_by_table(self) -> list[str]:
        """Lines that make the jump. They count the running sums below u, since an unpredictable branch is slow."""
        passed = [f"int(u >= s{j})" for j in range(len(self._jumps) - 1)]
        changes = [f"x{i} += JUMPS[j, {i}]" for i in range(self._jumps.shape[1])]
        return [f"j = uint64({' + '.join(passed) or 0})", *changes]

    def _jump_by_selection(self) -> list[str]:
        """Lines that make the jump with vector instructions, for which looking up a table is slow.

        The change in each count starts as that of the first transition. Whenever u is past a running sum, the change
        is replaced by that of the next transition.
        """
        lines = []
        for i, changes in enumerate(self._jumps.T.astype(float)):
            lines.append(f"change = {changes[0]}")
            for j in np.flatnonzero(np.diff(changes)):
                lines.append(f"change = unless(u >= s{j}, change, {changes[j + 1]})")
            lines.append(f"x{i} += change")
        return lines

    def _jump_by_search(self) -> list[str]:
        """Lines that make the jump when the transitions are grouped. The position of u in a group picks the member.

        A member that would pass a limit has the propensity 0, so it is rejected, as in thinning, and is not counted.
        """
        lines = ["place = u / a0"]
        lines += [
            f"place = unless(u >= s{g - 1}, place, {g} + (u - s{g - 1}) / a{g})" for g in range(1, len(self._jumps))
        ]
        lines.append("j = min(searchsorted(THRESHOLDS, place, side='right'), len(THRESHOLDS) - 1)")
        fits = " & ".join(f"(x{i} + JUMPS[j, {i}] <= ceiling{i})" for i in self._limited)
        lines.append(f"fits = {fits or True}")
        # An event after the end time is subtracted from the count elsewhere, in `lanes`.
        lines.append("lanes.events[lane] -= (not fits) & (time <= lanes.end)")
        return lines + [f"x{i} += fits * JUMPS[j, {i}]" for i in range(self._jumps.shape[1])]

    def _total_bounds(self, sources: list[str]) -> list[str]:
        """Lines that bound the total propensity by `lower` and `upper`, and every propensity from below by `lowest`."""
        lines = ["lower = 0.0", "upper = 0.0", "lowest = 0.0"]
        for j, text in enumerate(sources):
            lines.append(f"low, high = {text} if {self._within_limits(j) or True} else (0.0, 0.0)")
            lines += ["lower += low", "upper += max(high, 0.0)", "lowest = min(lowest, low)"]
        return lines


class Groups(NamedTuple):
    """Groups of transitions whose propensities are proportional, such as the transitions for each size of a burst.

    Compiling a line for each of a thousand transitions would take many minutes. An event is therefore chosen in two
    stages: first a group, by its total propensity, and then a member, by a binary search among the members' shares.
    """

    totals: tuple[sp.Expr, ...]  # the total propensity of each group
    smallest_jumps: np.ndarray  # for each group, the smallest change that any member makes to each count
    jumps: tuple[tuple[int, ...], ...]  # the members' jumps, group by group
    # The members of group g divide the interval from g to g + 1 in proportion to their propensities, and these are the
    # upper ends of their subintervals. There are none if each transition is left as a group by itself.
    thresholds: tuple[float, ...]


def _group_transitions(numeric: NumericModel) -> Groups:
    """In a large model, group the transitions that have proportional rates and increase the same limited species."""
    model = numeric.model
    if len(model.rates) <= MAX_UNGROUPED:
        return Groups(numeric.formulas, numeric.jumps, model.jumps, ())

    variables = [*model.symbols, *([model.clock] if model.clock else [])]
    raises_limited = (numeric.jumps > 0) & np.isfinite(numeric.ceilings)
    groups: dict[object, dict[int, float]] = defaultdict(dict)  # the weight of each member of each group
    for j, rate in enumerate(model.rates):
        content, primitive = rate.as_content_primitive()  # SymPy multiplies a number into a sum, and this undoes that
        constant, shape = primitive.as_independent(*variables, as_Add=False)
        weight = float(content * model.bindings.apply(constant))
        groups[shape, np.sign(weight), tuple(raises_limited[j])][j] = abs(weight) or 1.0  # a total of 0 stays 0
    if len(groups) > MAX_GROUPS:
        raise TooLarge(
            f"The transitions have {len(groups):,} different rates, and simulate can compile {MAX_GROUPS}. "
            "Rates that differ only by a constant factor count as one."
        )

    totals = []
    thresholds: list[float] = []
    for g, weights in enumerate(groups.values()):
        running_sums = np.cumsum(list(weights.values()))
        thresholds.extend(g + running_sums / running_sums[-1])
        largest = max(weights, key=weights.__getitem__)
        totals.append(sp.Rational(running_sums[-1] / weights[largest]) * numeric.formulas[largest])
    smallest_jumps = np.array([numeric.jumps[list(members)].min(axis=0) for members in groups.values()])
    jumps = tuple(model.jumps[j] for members in groups.values() for j in members)
    return Groups(tuple(totals), smallest_jumps, jumps, tuple(thresholds))


class _Bounds:
    """Source for the interval that each rate stays in, while the counts are fixed and the time ranges over `span`.

    `rates` has a text for each rate. Subexpressions that depend on the time but on no count are called w0, w1, ... in
    those texts, and have their own texts in `in_time`, because they need computing only once for each horizon.
    Subexpressions that do not depend on the time are listed in `fixed`, and appear as {0}, {1}, ... for `str.format`.

    >>> model = Model(["X -> 0 @ k * X * (2 + sin(t))"], {"k": 3}, time="t")
    >>> bounds = _Bounds(model, model.rates)
    >>> bounds.rates, bounds.fixed
    (['interval_multiply(interval_point({0}), w0)'], [X*k, 2])
    >>> bounds.in_time
    ['interval_add(interval_point({1}), interval_sin(span))']
    """

    def __init__(self, model: Model, formulas: Sequence[sp.Expr]) -> None:
        self._model = model
        self.fixed: list[sp.Expr] = []
        self.in_time: list[str] = []
        self.rates = [intervals.source(formula, self._part) for formula in formulas]

    def _part(self, part: sp.Expr) -> str | None:
        """The text for a subexpression of a rate, or None to leave it to `intervals.source`."""
        model = self._model
        if not part.has(model.clock):
            return self._point(part)
        if not part.has(*model.symbols):
            self.in_time.append(intervals.source(part, self._part_in_time))
            return f"w{len(self.in_time) - 1}"
        if isinstance(part, codegen.Unless):
            count, special, usual = (intervals.source(argument, self._part) for argument in part.args)
            return f"({usual} if {count}[0] else {special})"
        if part.is_Add or part.is_Mul:
            # The terms or factors without the time stay together, to keep codegen's rules for 0/0 and for rounding.
            rest, changing = part.as_independent(model.clock, as_Add=part.is_Add)
            if rest != part.identity:
                operation = intervals.OPERATIONS[part.func].__name__
                return f"interval_{operation}({self._point(rest)}, {intervals.source(changing, self._part)})"
        return self._whole_power(part, self._part)

    def _part_in_time(self, part: sp.Expr) -> str | None:
        if part == self._model.clock:
            return "span"
        if not part.has(self._model.clock):
            return self._point(part)
        return self._whole_power(part, self._part_in_time)

    def _point(self, part: sp.Expr) -> str:
        self.fixed.append(part)
        return f"interval_point({{{len(self.fixed) - 1}}})"

    def _whole_power(self, part: sp.Expr, known: Callable[[sp.Expr], str | None]) -> str | None:
        """In cos(t)^n the base may be negative, which only the rule for whole exponents allows."""
        if part.is_Pow:
            exponent = self._model.bindings.apply(part.exp)
            if exponent.is_Integer and exponent != 0:
                return f"interval_whole_power({intervals.source(part.base, known)}, {exponent})"
        return None
