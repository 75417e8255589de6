"""Which way a reaction goes. Many tools mark every reaction reversible, so it is the kinetic law that decides.

The noise of a reversible reaction depends on the sum of its two rates, and its law gives only their difference. So a
law is split only where it is plainly written as one rate minus another.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from momentlab.core.numeric import codegen
from momentlab.core.numeric.form import numeric_form
from momentlab.core.symbolic.model import Model
from momentlab.errors import ModelError

from .quantities import Quantities

# A law is tried on random combinations of these counts and times. A net rate is negative wherever its products far
# outnumber its reactants, as they do in many of the combinations.
TRIAL_VALUES = (0, 1, 2, 3, 10, 100, 1e4, 1e8, 1e12)
TRIALS = 2000
RANDOM_WALKS = (50, 1000)  # the number of walks from the start, and the number of jumps in each


def can_be_negative(rate: sp.Expr) -> bool:
    """Whether a rate is negative at some trial values of its symbols, even if the process cannot reach them."""
    variables = tuple(sorted(rate.free_symbols, key=str))
    trials = np.random.default_rng(0).choice(TRIAL_VALUES, (len(variables), TRIALS))
    with np.errstate(all="ignore"):
        (values,) = codegen.code((rate,), variables).bind({})(*trials)
    return bool(np.any(values < 0))


def split_reversible(
    reaction: Any, reactants: Collection[str], products: Collection[str], quantities: Quantities
) -> tuple[sp.Expr, sp.Expr, bool] | None:
    """The forward rate, the backward rate, and whether that reading is certain. None if the law is no difference.

    `reactants` and `products` are the species that the reaction lowers and raises on balance. The forward rate must
    vanish without each reactant, and the backward rate without each product.
    """

    def vanishes_without(rate: sp.Expr, names: Collection[str]) -> list[bool]:
        return [rate.subs(sp.Symbol(name), 0) == 0 for name in names]

    law, numbers = quantities.law_as_written(reaction)
    factors = sp.Mul.make_args(law)
    for k, factor in enumerate(factors):
        minus = -sp.Add(*(term for term in sp.Add.make_args(factor) if term.could_extract_minus_sign()))
        common_factor = sp.Mul(*factors[:k], *factors[k + 1 :])
        forward, backward = common_factor * (factor + minus), common_factor * minus
        if not all(
            [*vanishes_without(forward, reactants), *vanishes_without(backward, products), factor.is_Add, minus != 0]
        ):
            continue
        needs_reactant = any(vanishes_without(backward, reactants))
        if needs_reactant and products:
            continue
        # Each rate of k1 - k2*X has a constant of its own, and each of k*(X - Y) a species of its own. But a*(1 - G)
        # and r*X*(1 - X/K) have neither: they are single rates with a ceiling. A bare k - X could be either.
        one, other = (_own_symbols(rate, common_factor) for rate in (forward, backward))
        is_sure = any(
            (one - other) & names and (other - one) & names
            for names in (quantities.species, (one | other) - quantities.species - quantities.compartments)
        )
        is_bare = (common_factor == 1 or common_factor in quantities.compartments) and not needs_reactant
        if is_sure or (is_bare and can_be_negative(law)):
            # A formula in a file has no brackets, so N - X - d*X may also mean the forward rate N - X.
            is_sure = is_sure and not needs_reactant and not minus.is_Add
            return forward.xreplace(numbers), backward.xreplace(numbers), is_sure
    return None


def _own_symbols(rate: sp.Expr, common_factor: sp.Expr) -> set[sp.Symbol]:
    """The names in one direction's rate, except those that are only in a denominator which both directions share."""
    return (rate * common_factor.as_numer_denom()[1]).free_symbols


def check_forward(model: Model, initial: Mapping[str, int], reactions: Mapping[int, str]) -> None:
    """Refuse any of these transitions whose rate is negative at a state that random jumps from the start reach.

    If one is negative only further off, the method that meets it will say so.
    """
    if not reactions or model.bindings.missing:
        return
    numeric = numeric_form(model)
    rng = np.random.default_rng(0)
    walks, jumps = RANDOM_WALKS
    states = np.repeat([[initial[name]] for name in model.species], walks, axis=1)
    for _ in range(jumps):
        rates = numeric.rates(states, rng.choice(TRIAL_VALUES))
        for j, name in reactions.items():
            if (rates[j] < 0).any():
                state = states.T[rates[j] < 0][0]
                raise ModelError(
                    f"The reaction {name} is reversible, and its kinetic law is negative at {numeric.describe(state)}, "
                    "but is not plainly one rate less another. Write it as two reactions, each with its own rate, or "
                    "as max(0, ...) if it only goes forward."
                )
        is_enabled = (rates > 0) & ~numeric.invalid_rates(states, rates)
        chosen = (rng.random(rates.shape) * is_enabled).argmax(axis=0)
        states = states + numeric.jumps[chosen].T * is_enabled.any(axis=0)
