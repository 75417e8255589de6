"""A model as the numerical methods need it: rates at states, ceilings on counts, and a checked start.

States are always columns: an array of them is shaped (species, states).
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from momentlab.core.symbolic import inputs, parsing
from momentlab.core.symbolic.conditions import Indicator
from momentlab.core.symbolic.inputs import Values
from momentlab.core.symbolic.model import Model
from momentlab.errors import ImpossibleState, ModelError

from . import codegen, schedule

COUNT_MARGIN = 16  # added to the largest counts in `pieces`, so that a count which starts at 0 has room to grow


class NumericModel:
    """A `model` in which every parameter has a value.

    `jumps` is the stoichiometry matrix, shaped (transitions, species). `ceilings` has the largest count allowed to each
    species, which may be infinite. `formulas` are the propensities, each with its limit where a count of 0 leaves it
    undefined, and `code` is their source text, for a method that compiles its own loop.
    """

    def __init__(self, model: Model) -> None:
        _require_values(model)
        self.model = model
        self.species = model.species
        self.jumps = np.array(model.jumps)
        self.ceilings = _ceilings(model)
        self.limited = np.argwhere((self.jumps > 0) & np.isfinite(self.ceilings)).tolist()  # (transition, species)
        self._consumed = [(j, i, -model.jumps[j][i]) for j, i in np.argwhere(self.jumps < 0).tolist()]
        self.varies_in_time = model.varies_in_time
        self.formulas = tuple(_with_limits_at_zero(model, rate) for rate in model.rates)
        self.code = codegen.code(self.formulas, model.symbols)
        self.constants = constants_in_time(model, self.code)

    def pieces(self, end: float, counts: np.ndarray | float = 0.0) -> list[schedule.Piece]:
        """The time from 0 to `end`, cut wherever a solver must stop and start again.

        The cuts are valid for counts well above `counts`. If a solver's counts grow until `Piece.holds_for` is false,
        it must ask for new pieces.
        """
        model = self.model
        formulas = [*self.code.constants, *(model.rates if self.varies_in_time else [])]
        largest = dict(zip(model.symbols, np.minimum(self.ceilings, 2 * np.ceil(counts) + COUNT_MARGIN).tolist()))
        return schedule.pieces([model.bindings.apply(formula) for formula in formulas], model.clock, end, largest)

    def rates(self, states: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The propensities, shaped (transitions, states). A jump past a ceiling has the rate 0. Nothing is checked."""
        rates = self.unlimited_rates(states, time)
        for j, i in self.limited:
            rates[j, states[i] + self.jumps[j, i] > self.ceilings[i]] = 0
        return rates

    def unlimited_rates(self, states: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The same, as if there were no ceilings."""
        rates = np.empty((len(self.jumps), states.shape[1]))
        with np.errstate(all="ignore"):
            rows = self.code.function(*np.asarray(states, dtype=float), *self.constants(time))
        for j, row in enumerate(rows):
            rates[j] = row
        return rates

    def allows(self, states: np.ndarray) -> np.ndarray:
        """Which states have every count between 0 and its ceiling."""
        return np.asarray(((states >= 0) & (states <= self.ceilings[:, None])).all(axis=0))

    def invalid_rates(self, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Which of these states' `rates` are impossible: negative, undefined, or taking a count below zero."""
        is_invalid = ~(np.isfinite(rates) & (rates >= 0))
        for j, i, needed in self._consumed:
            is_invalid[j] |= (rates[j] > 0) & (states[i] < needed)
        return is_invalid

    def check(self, states: np.ndarray, time: float = 0.0, opening: str = "") -> None:
        """Refuse states with an impossible rate. The message starts with `opening`, or else ends with advice."""
        rates = self.rates(states, time)
        is_invalid = self.invalid_rates(states, rates)
        if is_invalid.any():
            j, k = np.argwhere(is_invalid)[0]
            message = self._describe_fault(j, states[:, k], rates[j, k], time)
            if rates[j, k] < 0 and not opening:
                message += " If the rate should stop at 0, write it as max(0, ...), or state a ceiling in limits."
            if not np.isfinite(rates[j, k]) and self.model.rates[j].has(sp.exp):
                message += " If exp overflows there, write it with the other sign."
            raise ImpossibleState(opening + message)

    def _describe_fault(self, j: int, state: np.ndarray, rate: float, time: float) -> str:
        if rate < 0:
            problem = f"has the negative rate {rate:.6g}"
        elif np.isfinite(rate):
            problem = f"would take a count below zero: its rate is {rate:.6g}, not 0,"
        else:
            problem = f"has the undefined rate {rate:.6g}"
        values = self.model.bindings.quote(self.model.rates[j])
        where = self.describe(state)
        if self.varies_in_time:
            where += f", {self.model.time} = {time:.6g}"
        return f"The transition {self.model.transitions[j]!r} {problem} at {where}{values}."

    def describe(self, state: np.ndarray) -> str:
        """A state in words: "S = 99, I = 1"."""
        return ", ".join(f"{name} = {count:.0f}" for name, count in zip(self.species, state))

    def start(self, initial: Values) -> np.ndarray:
        """The starting counts, which must be a state of the model."""
        model = self.model
        counts = []
        for name, formula, ceiling in zip(self.species, start_formulas(model, initial), self.ceilings):
            value = model.bindings.apply(formula)
            if value.is_number and not value.is_Integer:
                value = float(value)  # so that a message shows 24.5, not 49/2
            count = inputs.whole(value, f"The start of {name}")
            if count > ceiling:
                limit = f"{model.limits[name]}{model.bindings.quote(model.limits[name])}"
                raise ModelError(f"The start {name} = {count} is above the limit {limit}.")
            counts.append(count)
        start = np.array(counts)
        self.check(start[:, None], opening="The start is outside the state space, or a parameter is wrong. ")
        return start


@lru_cache(maxsize=64)
def numeric_form(model: Model) -> NumericModel:
    """The numeric form of a model, which is built once however many methods ask for it."""
    return NumericModel(model)


def constants_in_time(model: Model, code: codegen.Code) -> Callable[[float], np.ndarray]:
    """The values of c0, c1, ... in `code`, as a function of the time."""
    formulas = tuple(model.bindings.apply(constant) for constant in code.constants)
    if all(formula.is_number for formula in formulas):
        fixed = np.array([float(formula) for formula in formulas])
        return lambda time: fixed
    at = codegen.code(formulas, (model.clock,)).bind({})

    def constants(time: float) -> np.ndarray:
        with np.errstate(all="ignore"):  # an undefined value is reported with the rate that it spoils
            return np.array(at(np.float64(time)), dtype=float)

    return constants


def start_formulas(model: Model, initial: Values) -> list[sp.Expr]:
    """Each species' start, as a number or a formula in the parameters. One that is left out starts at 0."""
    if hasattr(initial, "model") and not isinstance(initial, Mapping):
        raise ModelError(
            "initial must give counts here, as in {'X': 5}. Only transient, simulate, first_passage, compare and a "
            "closure's solve can start from a result of the master equation or of simulation. Only solve can start "
            "from a closure's."
        )
    if initial is None:
        raise ModelError("initial must give the counts at time 0, as in {'X': 5}.")
    given = {model.position(name): value for name, value in inputs.named(initial, "initial").items()}
    return [model.fixed_formula(given.get(i, 0), f"The start of {name}") for i, name in enumerate(model.species)]


def _require_values(model: Model) -> None:
    if model.bindings.missing:
        # An undeclared time variable is the likeliest cause, so it is named first.
        name = min(model.bindings.missing, key=lambda name: name not in ("t", "time"))
        message = f"{name} has no value, and this method needs numbers. {model.hint_for(name)}"
        raise parsing.error_at_name(model.transitions, name, message)
    for rate in model.rates:
        model.bindings.apply(rate)  # refuses values that make a rate divide by zero


def _with_limits_at_zero(model: Model, rate: sp.Expr) -> sp.Expr:
    """A rate that takes its limit where a count of 0 gives infinity over infinity, as X^-4 / (1 + X^-4) does."""
    if rate.is_polynomial(*model.symbols):
        return rate
    for symbol in model.symbols:
        if not rate.has(symbol) or not _is_undefined_at_zero(model, rate, symbol):
            continue
        with_values = model.bindings.apply(rate)
        # SymPy cannot take the limit of a comparison, so each is held fixed, as the other counts are.
        positive = {part: sp.Dummy(positive=True) for part in {symbol, *with_values.atoms(sp.Symbol, Indicator)}}
        try:
            limit = sp.limit(with_values.xreplace(positive), positive[symbol], 0, "+")
        except (NotImplementedError, ValueError, sp.PoleError):
            continue
        if not limit.has(sp.oo, -sp.oo, sp.zoo, sp.nan, sp.Limit, sp.AccumBounds):
            limit = limit.xreplace({dummy: other for other, dummy in positive.items()})
            rate = codegen.Unless(symbol, _with_limits_at_zero(model, limit), rate)
    return rate


def _is_undefined_at_zero(model: Model, rate: sp.Expr, symbol: sp.Symbol) -> bool:
    code = codegen.code((rate,), model.symbols)
    ordinary = np.float64(1.2345)  # for the other counts and the time: no special value
    counts = [np.float64(0) if other == symbol else ordinary for other in model.symbols]
    with np.errstate(all="ignore"):
        return bool(np.isnan(code.function(*counts, *constants_in_time(model, code)(ordinary))[0]))


def _ceilings(model: Model) -> np.ndarray:
    ceilings = np.full(len(model.species), np.inf)
    for name, limit in model.limits.items():
        value = model.bindings.apply(limit)
        nearest = inputs.nearest_whole(value)
        ceilings[model.position(name)] = math.floor(value) if nearest is None else nearest
    return ceilings
