"""A model is a list of transitions."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from .. import limits as most
from ..errors import ModelError, closest, unknown
from . import codegen, inputs, parsing

Values = Mapping[str, Any]


class Model:
    """A continuous-time Markov chain on counts of species.

    `transitions` are texts such as "S + I -> 2 I @ beta * S * I / N". After @ comes the whole rate.
    The names on either side of an arrow are species, and every other name is a parameter; one with
    no value in `parameters` stays a symbol. `limits={"I": "N"}` forbids jumps that take I above N.
    """

    def __init__(
        self, transitions: Iterable[str], parameters: Values | None = None, limits: Values | None = None
    ) -> None:
        texts = [transitions] if isinstance(transitions, str) else transitions
        self.transitions = tuple(texts) if isinstance(texts, Iterable) else ()
        if not self.transitions or not all(isinstance(text, str) for text in self.transitions):
            raise ModelError("transitions must be a list of texts such as 'X -> 2 X @ b * X'.")
        if len(self.transitions) > most.TRANSITIONS:
            raise ModelError(f"A model may have at most {most.TRANSITIONS} transitions.")
        parsed = [parsing.transition(text) for text in self.transitions]
        self.species = tuple(dict.fromkeys(name for left, right, _ in parsed for name in [*left, *right]))
        if len(self.species) > most.SPECIES:
            raise ModelError(f"A model may have at most {most.SPECIES} species, not {len(self.species)}.")
        self.symbols = tuple(map(sp.Symbol, self.species))
        self.rates = tuple(rate for *_, rate in parsed)
        self.jumps = tuple(tuple(b.get(x, 0) - a.get(x, 0) for x in self.species) for a, b, _ in parsed)
        for text, jump in zip(self.transitions, self.jumps):
            if not any(jump):
                raise ModelError(f"The transition {text!r} changes no count.")
        self.limits = {
            self.species[self.position(name)]: self._formula(value, f"The limit of {name}")
            for name, value in _named(limits, "limits").items()
        }
        used = set().union(*(part.free_symbols for part in [*self.rates, *self.limits.values()]))
        self._names = sorted(symbol.name for symbol in used - set(self.symbols))
        self._check_exponents()
        given = _named(parameters, "parameters")
        self.parameters = {k: inputs.exact(v, f"Parameter {k}") for k, v in given.items() if v is not None}
        self._values = {sp.Symbol(name): value for name, value in self.parameters.items()}
        self._check_names(given)

    def with_parameters(self, /, **values: Any) -> "Model":
        """The same transitions at other values. None makes a parameter a symbol again."""
        for name in values:
            if parsing.plain(name) not in [*self._names, *self.parameters]:
                raise ModelError(unknown("parameter", name, self._names))
        with warnings.catch_warnings(action="ignore"):  # an unused parameter has been reported once
            return Model(self.transitions, {**self.parameters, **_named(values, "values")}, self.limits)

    def position(self, species: str) -> int:
        """Where a species stands in `self.species`."""
        if parsing.plain(species) not in self.species:
            raise ModelError(unknown("species", species, self.species))
        return self.species.index(parsing.plain(species))

    def _check_names(self, given: Values) -> None:
        for name in given:
            if name in self.species:
                raise ModelError(f"{name} is a species, so it cannot be a parameter too.")
            if name not in self._names:
                if meant := closest(name, [other for other in self._names if other not in given]):
                    raise self._point_at(meant, f"{meant} has no value, and {name} is never used: a slip?")
                warnings.warn(f"Parameter {name} appears in no rate and no limit.", stacklevel=3)

    def _check_exponents(self) -> None:
        """3E2 is 300, unless E2 is one of the model's names."""
        for text in self.transitions:
            for token in parsing.tokens(text, text.index("@")):
                name = re.search("[eE][0-9]*", token.text) if token.kind == "number" else None
                if name and name[0] in [*self.species, *self._names]:
                    message = f"{token.text} could be a number, or a multiple of {name[0]}. Write '*', or plain digits."
                    raise parsing.pointing(text, token.position, message)

    def _point_at(self, name: str, message: str) -> ModelError:
        for text in self.transitions:
            for token in parsing.tokens(text, text.index("@")):
                if parsing.plain(token.text) == name:
                    return parsing.pointing(text, token.position, message)
        return ModelError(message)

    def _formula(self, value: Any, what: str) -> sp.Expr:
        """A number, or a text in the parameters."""
        if isinstance(value, str):
            try:
                value = parsing.expression(value)
            except ModelError as error:
                raise ModelError(f"{what}: {error}") from None
        if not isinstance(value, sp.Expr) or value.is_number:
            return inputs.exact(value, what)
        if value.has(*self.symbols):
            raise ModelError(f"{what} may hold parameters, but no species: {value}.")
        return value

    def _valued(self, expression: sp.Expr, keep: Sequence[sp.Symbol] = ()) -> sp.Expr:
        """An expression with the parameters' values put in."""
        try:
            return parsing.substitute(expression, {k: v for k, v in self._values.items() if k not in keep})
        except ModelError as error:
            raise ModelError(f"In {expression}{self._quote(expression)}: {error}") from None

    def _quote(self, *expressions: sp.Expr) -> str:
        """The values of the parameters in these expressions, for a message."""
        shown = [f"{k} = {float(v):.12g}" for k, v in self._values.items() if sp.Tuple(*expressions).has(k)]
        return f" ({', '.join(shown)})" if shown else ""

    def _require_values(self) -> None:
        for name in self._names:
            if name not in self.parameters:
                guess = closest(name, [*self.species, *self.parameters])
                hint = f"Did you mean {guess}?" if guess else "Give it one in parameters."
                raise self._point_at(name, f"{name} has no value, and this method needs numbers. {hint}")
        for rate in self.rates:
            self._valued(rate)

    @cached_property
    def _ceilings(self) -> np.ndarray:
        """The largest count allowed to each species."""
        ceilings = np.full(len(self.species), np.inf)
        for name, limit in self.limits.items():
            value = self._valued(limit)
            nearest = inputs.nearest_whole(value)
            ceilings[self.position(name)] = math.floor(value) if nearest is None else nearest
        return ceilings

    @cached_property
    def _rate_function(self) -> Callable[..., list[Any]]:
        self._require_values()
        return codegen.code(self.rates, self.symbols).bind(self._values)

    def _rates_at(self, states: np.ndarray) -> np.ndarray:
        """Rates, shaped (transitions, states), at states shaped (species, states). Nothing is checked."""
        rates = np.empty((len(self.rates), states.shape[1]))
        with np.errstate(all="ignore"):
            for j, rate in enumerate(self._rate_function(*np.asarray(states, dtype=float))):
                rates[j] = rate
        for i in np.flatnonzero(np.isfinite(self._ceilings)):
            for j, jump in enumerate(self.jumps):
                if jump[i] > 0:
                    rates[j, states[i] + jump[i] > self._ceilings[i]] = 0
        return rates

    def _check_states(self, states: np.ndarray, opening: str = "") -> None:
        """Refuse reachable states with an impossible rate, or with a jump to a count below zero."""
        for j, (rate, jump) in enumerate(zip(self._rates_at(states), self.jumps)):
            sinks = (rate > 0) & (states + np.array(jump)[:, None] < 0).any(axis=0)
            for k in np.flatnonzero(sinks | ~(np.isfinite(rate) & (rate >= 0)))[:1]:
                state = ", ".join(f"{name} = {count:.0f}" for name, count in zip(self.species, states[:, k]))
                problem = (
                    f"would take a count below zero: its rate is {rate[k]:.6g}, not 0,"
                    if sinks[k]
                    else f"has the {'negative' if rate[k] < 0 else 'undefined'} rate {rate[k]:.6g}"
                )
                hint = " If a count has a ceiling, state it in limits." if rate[k] < 0 and not opening else ""
                hint += (
                    " If exp overflows there, write it with the other sign."
                    * self.rates[j].has(sp.exp)
                    * (not np.isfinite(rate[k]))
                )
                where = f"at {state}{self._quote(self.rates[j])}"
                raise ModelError(f"{opening}The transition {self.transitions[j]!r} {problem} {where}.{hint}")

    def _given_start(self, initial: Values) -> list[sp.Expr]:
        """Each species' start, as a number or an expression in the parameters."""
        given = {self.position(name): value for name, value in _named(initial, "initial").items()}
        if missing := [name for i, name in enumerate(self.species) if i not in given]:
            raise ModelError(f"initial gives no start for {', '.join(missing)}.")
        return [self._formula(given[i], f"The start of {name}") for i, name in enumerate(self.species)]

    def _start(self, initial: Values) -> np.ndarray:
        """The starting counts, which must be a state of the model."""
        self._require_values()
        counts = []
        for name, value, ceiling in zip(self.species, self._given_start(initial), self._ceilings):
            value = self._valued(value)
            shown = float(value) if value.is_number and not value.is_Integer else value
            counts.append(inputs.whole(shown, f"The start of {name}"))
            if counts[-1] > ceiling:
                limit = f"{self.limits[name]}{self._quote(self.limits[name])}"
                raise ModelError(f"The start {name} = {counts[-1]} is above the limit {limit}.")
        start = np.array(counts)
        self._check_states(start[:, None], "The start is outside the state space, or a parameter is wrong. ")
        return start

    def __repr__(self) -> str:
        limits = f", limits={ {name: str(value) for name, value in self.limits.items()} }" * bool(self.limits)
        return f"Model({list(self.transitions)}, parameters={self.parameters}{limits})"

    def _repr_latex_(self) -> str:
        def side(counts: dict[str, int]) -> str:
            terms = [sp.latex(count * sp.Symbol(name)) for name, count in counts.items()]
            return " + ".join(terms) or r"\varnothing"

        rows = [
            rf"{side(left)} &\to {side(right)} && \text{{at rate }} {sp.latex(rate)}"
            for left, right, rate in map(parsing.transition, self.transitions)
        ]
        facts = [rf"{sp.latex(sp.Symbol(k))} \le {sp.latex(v)}" for k, v in self.limits.items()]
        facts += [f"{sp.latex(k)} = {float(v):.12g}" for k, v in self._values.items()]
        lines = [r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"]
        lines += [r",\quad ".join(facts[k : k + 6]) for k in range(0, len(facts), 6)]
        return r"$\displaystyle \begin{array}{l}" + r" \\[6pt] ".join(lines) + r"\end{array}$"


def _named(values: Values | None, what: str) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise ModelError(f"{what} must map names to values, as in {{'X': 5}}, not be {values!r}.")
    return {parsing.plain(name): value for name, value in (values or {}).items()}
