"""A model is a list of transitions. This is the model as the user writes it; `core.numeric` makes numbers of it."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from momentlab import limits as most
from momentlab import typeset
from momentlab.errors import ModelError, closest, unknown
from momentlab.files.numbers import warn_if_doubtful

from . import inputs, parsing
from .bindings import Bindings
from .conditions import Indicator
from .inputs import Values
from .parsing import Transition

PI = sp.Symbol("pi")
VALUES_TO_A_LINE = 4  # in the display, so that it fits a page


class Model:
    """A continuous-time Markov chain on counts of species, written as a list of transitions.

    In the terms of chemistry it is a reaction network. A transition is a reaction, its rate is the propensity, and its
    jump is the net stoichiometry.

    Parameters
    ----------
    transitions : list of str
        Texts such as ``"S + I -> 2 I @ beta * S * I / N"``, in the notation below.
    parameters : mapping, optional
        A value for each name. A number is taken exactly: ``0.02`` is 1/50, and ``"1/3"`` is allowed. A formula may hold
        other parameters, species and the time. A parameter with no value stays a plain ``sympy.Symbol``.
    limits : mapping, optional
        ``{"I": "N"}`` forbids any jump that would take I above N.
    time : str, optional
        The name that the rates use for time, such as ``"t"``. Giving it also makes ``pi`` mean π. Without it,
        ``t`` and ``pi`` are plain names.

    Attributes
    ----------
    symbols : tuple of sympy.Symbol
        The species, as they stand in `rates`.
    species : tuple of str
        In the order of their first appearance.
    transitions : tuple of str
        The text of each transition.
    rates : tuple of SymPy expressions
        The propensity of each transition: its probability in a short time, divided by that time.
    jumps : tuple of tuples
        For each transition, the change in each species. This is the stoichiometry matrix, with a row for each reaction.
    parameters, limits : dict
        SymPy numbers or formulas, by name.
    time : str or None
        The name that the rates use for time.

    Notes
    -----
    Sides
        Species are joined by ``+``, each with an optional stoichiometric coefficient: ``2 X``, ``2X`` or ``2*X``.
        A side with no species is written as ``0`` or ``∅``, or is left empty.
    Arrow
        It is ``->`` or ``→``. ``A + B <-> C @ k1 * A * B, k2 * C`` is two transitions, with the forward rate first.
    Rate
        After ``@`` comes the whole propensity, and not a rate constant of mass action: there is a warning for
        ``A -> B @ 0.3``, which does not vanish with A. It may use ``+ - * /``, ``^`` or ``**``, brackets, ``exp``,
        ``log``, ``sqrt``, ``sin``, ``cos``, ``min`` and ``max``. It is parsed, and never run.
    Comparisons
        In brackets, they count as 1 or 0: ``(t >= 3)``, ``(2 <= t < 4)``, ``(X > 5 and Y == 0)``. A comparison may
        involve the time or counts, but not both. When it is false, its product with other factors is 0 even where they
        are undefined, as in ``(t > 2) * sqrt(t - 2)``.
    At a count of 0
        0/0 and 0·log 0 count as 0. Any other undefined rate, such as ``X^-4 / (1 + X^-4)``, takes its limit.
    Names
        The names on either side of an arrow are species, and all others are parameters. No name is reserved: ``S``,
        ``I``, ``E``, ``gamma``, ``lambda`` and ``α`` are plain names.

    Examples
    --------
    >>> import momentlab as ml
    >>> sir = ml.Model(["S + I -> 2 I @ beta * S * I", "I -> R @ I"], {"beta": 0.02})
    >>> sir.species, sir.jumps
    (('S', 'I', 'R'), ((-1, 1, 0), (0, -1, 1)))
    >>> sir.rates, sir.parameters
    ((I*S*beta, I), {'beta': 1/50})
    """

    def __init__(
        self,
        transitions: Iterable[str],
        parameters: Values | None = None,
        limits: Values | None = None,
        time: str | None = None,
    ) -> None:
        self._reactions = _read_all(transitions)
        self.transitions = tuple(step.text for step in self._reactions)
        self.species = _species_in(self._reactions)
        self.symbols = tuple(map(sp.Symbol, self.species))
        self.jumps = tuple(tuple(step.change(name) for name in self.species) for step in self._reactions)
        self.time = None if time is None else _clock_name(time)
        self.clock = None if self.time is None else sp.Symbol(self.time)

        self._given = inputs.named(parameters, "parameters")
        self._given_limits = {
            self.species[self.position(name)]: inputs.formula(value, f"The limit of {name}")
            for name, value in inputs.named(limits, "limits").items()
        }
        self.parameters = {
            name: inputs.formula(value, f"Parameter {name}") for name, value in self._given.items() if value is not None
        }
        self._check_clashes()
        self.bindings = self._bind()
        self.rates = tuple(self.bindings.expand(step.rate) for step in self._reactions)
        self.limits = {
            name: self.fixed_formula(limit, f"The limit of {name}") for name, limit in self._given_limits.items()
        }

        self._check_scientific_notation()
        self._check_names()
        self._check_switches()
        self._warn_of_misspelt_species()
        self._check_propensities_vanish()

    def with_parameters(self, /, **values: Any) -> "Model":
        """A copy of the model at other values. Parameters that are formulas follow the change.

        Parameters
        ----------
        **values : number, str or None
            A number or a formula for each parameter that changes. None makes it a symbol again.

        Returns
        -------
        Model
            The copy. This model stays as it is.

        Examples
        --------
        >>> import momentlab as ml
        >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
        >>> sis.with_parameters(R0=1.5, N=None).parameters
        {'R0': 3/2}
        """
        known = [*self.bindings.names, *self._given]
        for name, value in values.items():
            if parsing.plain(name) not in known:
                raise ModelError(unknown("parameter", name, dict.fromkeys(known)))
            if isinstance(value, str):
                warn_if_doubtful(f"Parameter {name}", value)
        return self._variant(self._reactions, self._given | inputs.named(values, "values"))

    def position(self, species: str) -> int:
        """Internal: where a species stands in `self.species`."""
        if parsing.plain(species) not in self.species:
            raise ModelError(unknown("species", species, self.species))
        return self.species.index(parsing.plain(species))

    # For the library's own use

    @property
    def varies_in_time(self) -> bool:
        """Internal: whether a rate depends on the time, once the parameters have their values."""
        return self.clock is not None and any(self.bindings.apply(rate).has(self.clock) for rate in self.rates)

    def require_constant_rates(self, advice: str = "Use transient or simulate, which follow it through time.") -> None:
        """Internal: refuse a question about the long run if the rates keep changing."""
        if self.varies_in_time:
            raise ModelError(f"The rates depend on the time {self.time}, and this method needs fixed rates. {advice}")

    def fixed_formula(self, value: Any, what: str) -> sp.Expr:
        """Internal: a number, or a formula that holds parameters alone."""
        formula = self.bindings.expand(inputs.formula(value, what))
        if formula.has(*self.symbols):
            raise ModelError(f"{what} may hold parameters, but no species: {formula}.")
        if self.clock in formula.free_symbols:
            raise ModelError(f"{what} cannot depend on the time: {formula}.")
        return formula

    def restricted_to(self, names: Sequence[str]) -> "Model":
        """Internal: the model of these species alone. They must depend on no others, and at least one must change."""
        others = [symbol for symbol in self.symbols if symbol.name not in names]
        if not others:
            return self
        steps = []
        for step in self._reactions:
            reactants = {name: count for name, count in step.reactants.items() if name in names}
            products = {name: count for name, count in step.products.items() if name in names}
            if any(map(step.change, names)):
                steps.append(Transition(step.text, reactants, products, step.rate))
        # A species that only took part in the steps left out must still be named somewhere.
        named = {name: steps[0].reactants.get(name, 0) for name in self.species if name in names}
        steps[0] = dataclasses.replace(steps[0], reactants=named)
        parameters = dict.fromkeys(self.bindings.names) | self._given
        for symbol, formula in self.bindings.formulas.items():
            if formula.has(*others):
                del parameters[symbol.name]
        return self._variant(steps, parameters)

    def with_rates(self, rates: Sequence[sp.Expr]) -> "Model":
        """Internal: the same jumps at other rates."""
        steps = [dataclasses.replace(step, rate=rate) for step, rate in zip(self._reactions, rates)]
        return self._variant(steps, self._given)

    def _variant(self, steps: list[Any], parameters: Values) -> "Model":
        limits = {name: limit for name, limit in self._given_limits.items() if name in _species_in(steps)}
        with warnings.catch_warnings(action="ignore"):  # any warnings were issued when this model was made
            return Model(steps, parameters, limits, self.time)

    def _bind(self) -> Bindings:
        given = {sp.Symbol(name): value for name, value in self.parameters.items()}
        variables = list(self.symbols)
        if self.clock is not None:
            variables.append(self.clock)
            if PI not in variables and PI.name not in self._given:
                given[PI] = sp.pi
        return Bindings(given, self._written(), variables)

    def _written(self) -> list[sp.Expr]:
        """The rates and the limits, as they were typed."""
        return [*(step.rate for step in self._reactions), *self._given_limits.values()]

    def _check_clashes(self) -> None:
        for name in self._given:
            if name in self.species:
                raise ModelError(f"{name} is a species, so it cannot be a parameter too.")
        if self.time in [*self.species, *self.parameters]:
            role = "a species" if self.time in self.species else "a parameter"
            raise ModelError(f"{self.time} is {role}, so it cannot be the time too.")

    def _check_names(self) -> None:
        """A name that is used and never given, or given and never used, is likely to be misspelt."""
        in_rates = {symbol.name for symbol in sp.Tuple(*self._written()).free_symbols}
        known = [*in_rates, *self.species, *self._given]
        if self.time is not None:
            known += [self.time, PI.name]
        used = set(in_rates)
        for name, formula in self.parameters.items():
            for other in sorted(symbol.name for symbol in formula.free_symbols):
                if other not in known:
                    raise ModelError(
                        f"Parameter {name} must be a number, or a formula in the model's names, and {other} is not "
                        f"one of them. {self.hint_for(other)}"
                    )
                used.add(other)
        for name in self.parameters:
            if name in used:
                continue
            if meant := closest(name, [other for other in self.bindings.missing if other not in self._given]):
                message = f"{meant} has no value, and {name} is never used: is one of them misspelt?"
                raise parsing.error_at_name(self.transitions, meant, message)
            warnings.warn(f"Parameter {name} appears in no rate and no limit.", stacklevel=3)

    def hint_for(self, name: str) -> str:
        """Internal: what to do about a name that has no value."""
        if self.time is None and name in ("t", "time"):
            return f"If it is the time, give the model time={name!r}."
        if self.time is None and name == PI.name:
            return "It is the number only in a model that names the time, as with time='t'."
        guess = closest(name, [*self.species, *self.parameters])
        return f"Did you mean {guess}?" if guess else "Give it one in parameters."

    def _check_scientific_notation(self) -> None:
        """3E2 is 300, unless E2 is one of the model's names."""
        names = [*self.species, *self.bindings.names, *self.parameters]
        for text in self.transitions:
            for token in parsing.tokens(text, text.index("@")):
                name = re.search("[eE][0-9]*", token.text)
                if token.kind == "number" and name and name[0] in names:
                    message = f"{token.text} could be a number, or a multiple of {name[0]}. Write '*', or plain digits."
                    raise parsing.error_at(text, token.position, message)

    def _check_switches(self) -> None:
        """The methods stop at each switch, so its time must be known in advance."""
        for comparison in sp.Tuple(*self.rates).atoms(Indicator):
            if self.clock in comparison.free_symbols and comparison.has(*self.symbols):
                raise ModelError(f"A comparison may hold the time or counts, but not both, as {comparison} does.")

    def _warn_of_misspelt_species(self) -> None:
        """A misspelt name makes a new species that is in no rate. So does a counter, so we need strong evidence."""
        in_rates = {symbol.name for symbol in sp.Tuple(*self.rates).free_symbols}
        used = {name for step in self._reactions for name in step.reactants}
        made = {name for step in self._reactions for name in step.products}
        suspects = (used ^ made) - in_rates
        for step in self._reactions:
            for name in (name for name in [*step.reactants, *step.products] if name in suspects):
                meant = closest(name, [other for other in self.species if other in (in_rates | used) - suspects]) or ""
                has_same_letters = len(name) > 3 and sorted(name.lower()) == sorted(meant.lower())
                is_a_birth = meant not in step.products and step.products.get(name, 0) > step.reactants.get(
                    meant, math.inf
                )
                if has_same_letters or (is_a_birth and len(meant) > 3 and not name[-1].isdigit()):
                    done, never = ("made", "used") if name in made else ("used", "made")
                    warnings.warn(
                        f"{name} is {done} by {step.text!r}, but is in no rate and never {never}. "
                        f"Is it {meant}, misspelt?",
                        stacklevel=3,
                    )

    def _check_propensities_vanish(self) -> None:
        """Warn of a propensity that is not 0 when there are too few reactants.

        Other tools take a rate constant and apply mass action themselves, so 'A -> B @ 0.3' is a common mistake.
        """
        for step, rate in zip(self._reactions, self.rates):
            letters = [sorted(symbol.name) for symbol in rate.free_symbols]
            for name, needed in step.reactants.items():
                symbol = sp.Symbol(name)
                if not rate.has(symbol) and len(name) > 3 and sorted(name) in letters:
                    continue  # one of the two names is misspelt, which another message says
                if step.change(name) < 0 and not self._vanishes_with(rate, symbol, 0):
                    problem = f"is 0, though the jump uses up {name}"
                elif needed and rate != 0 and not rate.has(symbol):
                    problem = f"is 0, though the jump needs {name}"
                elif needed > 1 and not self._vanishes_with(rate, symbol, needed - 1):
                    problem = f"is {needed - 1}, though the jump needs {needed}"
                else:
                    continue
                ways = " * ".join([name, *(f"({name} - {k})" for k in range(1, min(needed, 4)))])
                ways += " * ..." if needed > 4 else ""
                mend = f"if this one is for each {name if needed == 1 else 'set of them'}, multiply it by {ways}"
                if needed > 1 and rate.has(symbol):
                    mend = f"for mass action it holds {ways}, in place of any power of {name}"
                warnings.warn(
                    f"The rate of {step.text!r} is not 0 when {name} {problem}. After @ comes the whole rate: {mend}.",
                    stacklevel=3,
                )

    def _vanishes_with(self, rate: sp.Expr, symbol: sp.Symbol, count: int) -> bool:
        """Whether a rate is 0 at this count of a species, or at least cannot be shown not to be.

        For a count of 0, it is enough that the rate vanishes at a count that it mentions. For example, d * (X - 1)
        vanishes at X = 1, so X never falls to 0.
        """
        if symbol - count in sp.Mul.make_args(rate):
            return True
        positive = {other: sp.Dummy(positive=True) for other in rate.free_symbols}
        numbers = rate.atoms(sp.Integer) | {self.bindings.values.get(other, 0) for other in rate.free_symbols}
        for floor in [count] if count else {0, *map(abs, numbers)}:
            try:
                there = rate.xreplace(positive | self.bindings.values | {symbol: sp.S(floor)})
            except (ValueError, TypeError):  # min or max of an undefined value
                return True
            needs_numbers = there.has(sp.nan, sp.zoo) or (count and there.has(Indicator))
            if there == 0 or needs_numbers:
                return True
        return False

    def __repr__(self) -> str:
        parameters = {name: value if value.is_number else str(value) for name, value in self.parameters.items()}
        arguments = [str(list(self.transitions)), f"parameters={parameters}"]
        if self.limits:
            arguments.append(f"limits={ {name: str(value) for name, value in self._given_limits.items()} }")
        if self.time:
            arguments.append(f"time={self.time!r}")
        return f"Model({', '.join(arguments)})"

    def _repr_latex_(self) -> str:
        def written(formula: sp.Expr) -> str:
            return typeset.latex(formula, self.symbols, decimals=True)

        def side(counts: dict[str, int]) -> str:
            terms = [written(count * sp.Symbol(name)) for name, count in counts.items() if count]
            return " + ".join(terms) or r"\varnothing"

        steps = [
            rf"{side(step.reactants)} &\to {side(step.products)} && \text{{at rate }} {written(step.rate)}"
            for step in self._reactions
        ]
        lines = [r"\begin{aligned}" + r" \\ ".join(steps) + r"\end{aligned}"]
        facts = [rf"{typeset.name(name)} \le {written(limit)}" for name, limit in self._given_limits.items()]
        for name, value in self.parameters.items():
            if value.is_number:
                facts.append(f"{typeset.name(name)} = {float(value):.12g}")
            else:
                lines.append(f"{typeset.name(name)} = {written(value)}")
        for first in range(0, len(facts), VALUES_TO_A_LINE):
            lines.append(r",\quad ".join(facts[first : first + VALUES_TO_A_LINE]))
        return r"$\displaystyle \begin{array}{l}" + r" \\[6pt] ".join(lines) + r"\end{array}$"


def _read_all(transitions: Iterable[str]) -> list[Transition]:
    if isinstance(transitions, str):
        transitions = [transitions]
    texts = list(transitions) if isinstance(transitions, Iterable) else []
    if not texts or not all(isinstance(text, str | Transition) for text in texts):
        raise ModelError("transitions must be a list of texts such as 'X -> 2 X @ b * X'.")
    steps: list[Transition] = []
    for text in texts:
        steps += [text] if isinstance(text, Transition) else parsing.read_transition(text)
        if len(steps) > most.TRANSITIONS:
            raise ModelError(f"A model may have at most {most.TRANSITIONS} transitions.")
    for step in steps:
        if not any(map(step.change, [*step.reactants, *step.products])):
            raise ModelError(f"The transition {step.text!r} changes no count.")
    return steps


def _species_in(steps: list[Transition]) -> tuple[str, ...]:
    """In the order of their first appearance."""
    species = tuple(dict.fromkeys(name for step in steps for name in [*step.reactants, *step.products]))
    if len(species) > most.SPECIES:
        raise ModelError(f"A model may have at most {most.SPECIES} species, not {len(species)}.")
    return species


def _clock_name(time: Any) -> str:
    if not isinstance(time, str) or not re.fullmatch(parsing.NAME, parsing.plain(time)):
        raise ModelError(f"time must be the name that the rates use for time, such as 't', not {time!r}.")
    return parsing.plain(time)
