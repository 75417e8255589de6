"""`asymptotics` and closed equations beside the same steps in plain SymPy."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from .exact import SIR
from .harness import Measured, Row, agree, apart, timed, versus

VERHULST = ["n -> 2 n @ R0 * (1 - n/N) * n", "n -> 0 @ (1 + alpha * n/N) * n"]
CHAIN = [
    "X -> 2 X @ b * X",
    "X -> 0 @ X^2 / N",
    "X + Y -> 2 Y @ X * Y / N",
    "Y -> 0 @ d * Y",
    "Y + Z -> 2 Z @ Y * Z / N",
    "Z -> 0 @ Z",
]
VALUES, START, TIMES = {"b": 3, "d": 1, "N": 200}, {"X": 300, "Y": 250, "Z": 150}, np.linspace(0, 5, 51)


def _series(transitions: list[str], terms: int) -> Measured:
    import momentlab as ml

    asymptotics = ml.asymptotics

    def work() -> list[Any]:
        model = ml.Model(transitions)
        series = asymptotics(model, terms=terms)
        return [series.coefficients(**{name: k}) for name in model.species for k in range(1, terms + 1)]

    return timed(work, 3)


def _cumulant_slopes(jumps: Any, rates: Any, x: Any, order: int) -> tuple[dict[Any, sp.Symbol], list[sp.Expr]]:
    """Through generating functions: series of exp and log to convert, and the chain rule."""
    every = [i for i in itertools.product(range(order + 2), repeat=len(x)) if 0 < sum(i) <= order + 1]
    every.sort(key=lambda i: (sum(i), [-k for k in i]))
    kept, theta, e = [i for i in every if sum(i) <= order], sp.symbols(f"t:{len(x)}"), sp.Symbol("e")
    m, k = ({i: sp.Symbol(f"{letter}{i}") for i in every} for letter in "mk")

    def converted(function: Any, table: dict[Any, sp.Symbol], wanted: list[Any]) -> dict[Any, sp.Expr]:
        top = sum(wanted[-1])
        inner = sum(table[i] * sp.prod((e * t) ** p / sp.factorial(p) for t, p in zip(theta, i)) for i in wanted)
        outer = sp.series(function(e), e, 0, top + 1).removeO()
        total, power = sp.S.Zero, sp.S.One
        for j in range(1, top + 1):  # truncating each power is far quicker than asking for the series whole
            power = sp.Add(*(t for t in sp.expand(power * inner).args if t.as_coeff_exponent(e)[1] <= top))
            total += outer.coeff(e, j) * power
        poly = sp.Poly(total.subs(e, 1), *theta)
        return {i: poly.coeff_monomial(i) * math.prod(map(math.factorial, i)) for i in wanted}

    as_moments, as_cumulants = converted(lambda z: sp.log(1 + z), m, kept), converted(sp.exp, k, every)
    slopes = {}
    for i in kept:
        f = sp.prod(v**p for v, p in zip(x, i))
        change = sum(r * (f.xreplace({v: v + d for v, d in zip(x, jump)}) - f) for jump, r in zip(jumps, rates))
        slopes[i] = sum(c * m.get(p, 1) for p, c in sp.Poly(change, *x).terms())
    back = {m[i]: as_cumulants[i] for i in every}
    return k, [sp.expand(sum(as_moments[i].diff(m[j]) * slopes[j] for j in kept).xreplace(back)) for i in kept]


def _paper_route(terms: int) -> Measured:
    """Substitute the ansatz, expand, and solve one coefficient at a time in the paper's order."""
    n, N, R0, alpha = sp.symbols("n N R0 alpha")

    def work() -> list[Any]:
        k, slopes = _cumulant_slopes([[1], [-1]], [R0 * (1 - n / N) * n, (1 + alpha * n / N) * n], [n], terms)
        x = [sp.symbols(f"x{r}_:{max(terms - r, 1)}") for r in range(terms + 1)]
        ansatz = {k[r + 1,]: sum(c * N ** (1 - j) for j, c in enumerate(row)) for r, row in enumerate(x)}
        expanded, known = [sp.expand(slope.xreplace(ansatz)) for slope in slopes], {}
        for level in range(terms):
            for r in range(level, -1, -1):
                roots = sp.solve(expanded[r].coeff(N, 1 - level + r).xreplace(known), x[r][level - r])
                (known[x[r][level - r]],) = [sp.factor(root) for root in roots if root != 0]
        return [[known[c] for c in row] for row in x[:terms]]

    return timed(work, 2)


def _closed() -> Measured:
    import momentlab as ml

    equations, closed = ml.cumulant_equations, []

    def work() -> np.ndarray:
        closed.append(equations(ml.Model(CHAIN, VALUES), 4).close("normal"))
        solved = closed[0].solve(START, TIMES)
        return np.array([solved.mean("X"), solved.variance("Z")])

    result = timed(work)  # once only: a second try would find the derivation cached
    return result | {"again": timed(lambda: closed[0].with_parameters(b=3.1).solve(START, TIMES))["seconds"]}


def _closed_in_sympy() -> Measured:
    from scipy.integrate import solve_ivp

    X, Y, Z, b, d, N = sp.symbols("X Y Z b d N")
    jumps = [(1, 0, 0), (-1, 0, 0), (-1, 1, 0), (0, -1, 0), (0, -1, 1), (0, 0, -1)]

    def work() -> np.ndarray:
        k, slopes = _cumulant_slopes(jumps, [b * X, X**2 / N, X * Y / N, d * Y, Y * Z / N, Z], [X, Y, Z], 4)
        kept, closure = [v for i, v in k.items() if sum(i) <= 4], {v: 0 for i, v in k.items() if sum(i) > 4}
        function = sp.lambdify([kept, b, d, N], [slope.xreplace(closure) for slope in slopes], "math")
        start = [*START.values()] + [0] * (len(kept) - 3)
        solved = solve_ivp(
            lambda t, y: function(y.tolist(), *VALUES.values()),
            TIMES[[0, -1]],
            start,
            "LSODA",
            TIMES,
            rtol=1e-11,
            atol=1e-9,
        )
        return solved.y[[0, kept.index(k[0, 0, 2])]]

    return timed(work)


def rows() -> Iterator[Row]:
    ours, peer = apart(_series, VERHULST, 5), apart(_paper_route, 5)
    pairs = zip(itertools.chain(*ours["answer"]), itertools.chain(*peer["answer"]), strict=True)
    agree("the Verhulst coefficients", all(sp.cancel(a - b) == 0 for a, b in pairs))
    yield versus("`asymptotics`, Verhulst, 5 terms; plain SymPy", ours, peer, 100)
    for name, transitions, terms in [("Verhulst", VERHULST, 12), ("SIR", SIR, 4)]:
        ours = apart(_series, transitions, terms)
        measured, memory = f"{ours['seconds']:.2f} s", f"{ours['megabytes']:.0f}"
        yield Row(f"`asymptotics`, {name}, {terms} terms", measured, "10 s", ours["seconds"] < 10, memory)
    ours, peer = apart(_closed), apart(_closed_in_sympy)
    agree("the closed solutions", np.allclose(ours["answer"], peer["answer"], rtol=1e-7))
    yield versus("Derive, close and solve, 3 species, order 4; plain SymPy", ours, peer, 10)
    yield Row("solving again at new values", f"{ours['again']:.2f} s")
