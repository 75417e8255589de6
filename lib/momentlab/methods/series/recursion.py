"""Nåsell's alternative to closure: the stationary moment equations, solved one power of 1/size at a time.

I. Nåsell, "An alternative to moment closure" (2017), with the preprint's equation numbers. Notebook 03 follows it.

The paper writes each cumulant as a series in 1/N, (4.1)-(4.4), and puts the series into the stationary cumulant
equations, (3.4)-(3.6). Each power of N must vanish by itself, which gives the conditions (4.8)-(4.13), or
(5.35)-(5.41) for two species. The first fixes the deterministic fixed point, and each of the others is linear in its
new unknowns. No closure is needed. The terms that condition on survival, in (3.7)-(3.9), are exponentially small in N,
so they add nothing to any power.

This module takes the same steps for any model and any number of terms. It works with moments about the fixed point,
whose equations are linear, and expansion.py turns those into the paper's cumulants.

The moment equations
--------------------
Let ε = 1/size, and write each density as X (1 + z), where X is the stable fixed point. A transition has the rate
a(z, ε) / ε, and moves z by ε jump / X. The binomial theorem gives the change that it makes in a power of z, so

    d/dt E[z^i] = sum over 0 < j <= i of C(i, j) E[z^(i - j) D_j(z, ε)],                               (a)

    D_j(z, ε) = ε^(|j| - 1) * sum over transitions of a(z, ε) (jump / X)^j.                            (b)

The D_j are the jump moments of the Kramers-Moyal expansion: the drift for |j| = 1, the diffusion for |j| = 2, and so
on. The indices i and j have an entry for each species. The degree |i| is the sum of the entries, and C(i, j) is the
product of their binomial coefficients.

The recursion
-------------
The fluctuations z are of order sqrt(ε). So, in place of (4.1)-(4.4), assume that

    E[z^i] = sum over p >= |i| / 2 of M[i, p] ε^p.                                                     (c)

With D_j as a Taylor series, the right-hand side of (a) is a sum of terms c[i; k, q] ε^q E[z^k]. In the long run it is
zero, and so is its coefficient of each power ε^p:

    sum over k and q of c[i; k, q] M[k, p - q] = 0.                                                    (d)

The terms with q > 0 hold lower powers of ε. Those with q = 0 come from the drift, which vanishes at z = 0, so they
have |k| >= |i|. Therefore take the powers upwards, and within each power take the degrees downwards. The only unknowns
in (d) are then the M[k, p] with |k| = |i|, and they solve a linear system. That is the order in which the paper finds
x4, x2, x6, x5 and x3.

An example
----------
The SIS model with R0 = 2 has X = 1/2. Its births have a = (1 - z²) / 2 and its deaths a = (1 + z) / 2, so (a) is

    d/dt E[z]  = -E[z] - E[z²],
    d/dt E[z²] = -2 E[z²] - 2 E[z³] + 2 ε (2 + E[z] - E[z²]).

At the power ε¹, which E[z³] lacks, the second equation gives M[2, 1] = 2, and then the first gives M[1, 1] = -2. So
the count has a variance of about N/2 and a mean of about N/2 - 1, as in (4.21) and (4.20).
"""

from functools import cache
from typing import Any

from momentlab.core.moments import algebra
from momentlab.core.moments.algebra import Index
from momentlab.core.work import progress

from .arithmetic import LinearSystem

# A series in z and ε: the entry [k, q] is the coefficient of z^k ε^q, and an entry that is missing is zero.
Coefficients = dict[tuple[Index, int], Any]


def moments_about_fixed_point(
    rates: list[Coefficients], jumps: list[Index], fixed_point: list[Any], terms: int, max_operations: float
) -> Coefficients:
    """The coefficients M[i, p] of (c) for every p < terms, by solving (d). Those that are zero are left out.

    For each transition, `rates` holds the Taylor series of a(z, ε), and `jumps` the change in each count.
    `fixed_point` holds the densities X. The coefficients and the densities belong to one `Domain` of arithmetic.py, as
    the result does. A linear system that needs more than `max_operations` is refused.
    """
    species = len(fixed_point)
    one = fixed_point[0] ** 0  # in the same domain
    zero = one * 0
    inverse_densities = [density**-1 for density in fixed_point]

    # These three parts of (d) do not depend on the power p, so each is computed only once.

    @cache
    def jump_moment(j: Index) -> Coefficients:
        """The Taylor series of D_j, by (b)."""
        total: Coefficients = {}
        for rate, jump in zip(rates, jumps):
            if weight := algebra.power(jump, j):
                for powers, value in rate.items():
                    total[powers] = total.get(powers, 0) + weight * value
        if sum(j) == 1:
            # The drift vanishes at the fixed point, but rounding or an unsimplified root may hide that.
            total.pop(((0,) * species, 0), None)
        scale = algebra.power(inverse_densities, j)
        return {(k, q + sum(j) - 1): value * scale for (k, q), value in total.items() if value}

    @cache
    def equation(i: Index) -> Coefficients:
        """The c[i; k, q] in the equation of E[z^i], by multiplying out (a)."""
        c: Coefficients = {}
        for binomial, j, i_minus_j in algebra.splits(i)[1:]:  # the first split has j = 0
            for (power_of_z, q), value in jump_moment(j).items():
                k = algebra.plus(i_minus_j, power_of_z)
                if q + sum(k) / 2 <= terms - 1:  # by (c), ε^q E[z^k] has no lower power than this
                    c[k, q] = c.get((k, q), 0) + binomial * value
        return c

    @cache
    def linear_system(degree: int) -> LinearSystem:
        """The matrix -c[i; k, 0] of the unknowns of (d), with a row for each i and a column for each k of this degree.

        It comes from the Jacobian of the drift alone. Its eigenvalues are, but for their sign, sums of `degree` of the
        Jacobian's. At a stable fixed point none of those sums is zero, so the system has exactly one solution.
        """
        indices = algebra.of_order(species, degree)
        rows = []
        for c in map(equation, indices):
            rows.append({column: -c[k, 0] for column, k in enumerate(indices) if (k, 0) in c})
        return LinearSystem(rows, max_operations)

    M: Coefficients = {((0,) * species, 0): one}  # E[z^0] = 1
    with progress("expanding", terms * (terms - 1)) as bar:
        for p in range(1, terms):
            for degree in range(2 * p, 0, -1):  # by (c), no higher degree has a term in ε^p
                indices = algebra.of_order(species, degree)
                right_hand_side = [sum(_known_terms(equation(i), M, p), zero) for i in indices]
                solution = linear_system(degree).solve(right_hand_side)
                M |= {(i, p): value for i, value in zip(indices, solution) if value}
                bar.update(1)
    return M


def _known_terms(equation: Coefficients, M: Coefficients, p: int) -> list[Any]:
    """The terms of (d) at the power p whose moments are in M already. The rest are the unknowns, or are zero."""
    return [c * M[k, p - q] for (k, q), c in equation.items() if (k, p - q) in M]
