"""Roots of equations to many digits: a search by Newton's method, and the stability of a root.

Closed equations of high order have roots as small as 1e-200, and Jacobians whose entries differ as widely, so
everything here works at 200 digits. Where the equations are rational, elimination.py finds every root.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import flint
import mpmath
import numpy as np
import scipy.optimize
import sympy as sp

from momentlab.core.symbolic.conditions import Indicator

mp = mpmath.MPContext()  # a context of our own leaves the user's precision alone
mp.dps = 200

# A sum this small beside its terms is 0, which leaves the last 80 digits to rounding.
CANCELLED = 1e-120
# Roots this close, relatively, are taken as one. It is far below what a float shows.
ROOT_RTOL = 1e-20
# For a search in floats, these are the relative and the absolute tolerance.
FLOAT_ROOT_TOLERANCES = (1e-5, 1e-10)
# Newton's method stops when the squared residual is below this.
RESIDUAL_TOLERANCE = 1e-150
# A coordinate that is truly 0 may then still be this large.
ZERO_TOLERANCE = 1e-100
# This relative step leaves a finite difference good to about 90 digits.
DIFFERENCE_STEP = 1e-90
EIGENVALUE_DIGITS = 80
# A real part this small beside the largest eigenvalue is rounding.
NEUTRAL_RTOL = 1e-13
# At 80 digits, a double eigenvalue of 0 may come out this large.
NEUTRAL_ATOL = 1e-40

Point = list[Any]  # of numbers from `mp`
Function = Callable[..., list[Any]]


def precise(expressions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> Function:
    """The expressions as a function of high-precision numbers.

    It walks the trees, and finds each shared part once. For a few calls that is far quicker than `lambdify`.
    """
    atoms = sp.Tuple(*expressions).atoms()
    numbers = {atom: mp.convert(atom.evalf(mp.dps)) for atom in atoms if atom.is_number}

    def function(*point: Any) -> list[Any]:
        known = numbers | dict(zip(unknowns, point))

        def value(node: sp.Expr) -> Any:
            if node not in known:
                known[node] = _apply(node, [value(part) for part in node.args])
            return known[node]

        return [value(expression) for expression in expressions]

    return function


_VARIADIC = {sp.Add: mp.fsum, sp.Mul: mp.fprod, sp.Min: min, sp.Max: max}


def _apply(node: sp.Expr, arguments: list[Any]) -> Any:
    """A node's operation on the values of its arguments."""
    if node.func in _VARIADIC:
        return _VARIADIC[node.func](arguments)
    if node.is_Pow:
        return mp.power(*arguments)
    if isinstance(node, Indicator):
        return mp.mpf(node.test(*arguments))
    return getattr(mp, node.func.__name__)(*arguments)


def search(expressions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], guesses: Iterable[Any]) -> list[Point]:
    """The real roots that Newton's method finds from these guesses: perhaps not all there are."""
    function = precise(expressions, unknowns)
    found = []
    for float_root in _float_roots(expressions, unknowns, guesses):
        try:
            point = mp.findroot(function, float_root.tolist(), solver="mdnewton", tol=RESIDUAL_TOLERANCE)
        except (ArithmeticError, ValueError, TypeError):  # it met a pole, or it is no root after all
            continue
        if all(isinstance(x, mp.mpf) for x in point):
            found.append([mp.chop(x, ZERO_TOLERANCE) for x in point])
    return distinct(found)


def _float_roots(
    expressions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], guesses: Iterable[Any]
) -> list[np.ndarray]:
    """The distinct roots that SciPy finds in floats, which are the starts for Newton's method in high precision."""
    function = sp.lambdify([unknowns], list(expressions), "numpy", dummify=True, cse=True, docstring_limit=0)
    method = "hybr" if len(expressions) == len(unknowns) else "lm"
    found: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        for guess in guesses:
            attempt = scipy.optimize.root(function, guess, method=method)
            if attempt.success and not any(np.allclose(attempt.x, x, *FLOAT_ROOT_TOLERANCES) for x in found):
                found.append(attempt.x)
    return found


def distinct(points: Iterable[Point]) -> list[Point]:
    """The points, without those that repeat an earlier one to within ROOT_RTOL."""
    kept: list[Point] = []
    for point in points:
        if not any(all(mp.almosteq(a, b, ROOT_RTOL, 0) for a, b in zip(point, other)) for other in kept):
            kept.append(point)
    return kept


def eigenvalues(function: Function, point: Point) -> np.ndarray:
    """Eigenvalues of the Jacobian of a `precise` function, the largest real part first."""
    here = function(*point)
    columns = []
    for i, x in enumerate(point):
        step = (abs(x) or mp.one) * DIFFERENCE_STEP
        moved = function(*point[:i], x + step, *point[i + 1 :])
        columns.append([mp.re(after - before) / step for after, before in zip(moved, here)])
    with flint.ctx.workdps(EIGENVALUE_DIGITS):
        entries = [[flint.arb(mp.nstr(entry, EIGENVALUE_DIGITS)) for entry in column] for column in columns]
        values = [complex(value.mid()) for value in flint.acb_mat(entries).eig(algorithm="approx")]
    return np.array(sorted(values, key=lambda value: (-value.real, -value.imag)))


def stability(values: np.ndarray) -> str:
    """What eigenvalues say of a fixed point: "stable", "unstable" or "neutral"."""
    margin = NEUTRAL_RTOL * abs(values).max() + NEUTRAL_ATOL
    growth = values.real.max()
    if growth < -margin:
        return "stable"
    return "unstable" if growth > margin else "neutral"
