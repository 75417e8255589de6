"""`asymptotics` and closed equations beside the same steps in plain SymPy."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy as sp

from .harness import Measured, Row, agree, alone, apart, timed, versus

VERHULST = ["n -> 2 n @ R0 * (1 - n/N) * n", "n -> 0 @ (1 + alpha * n/N) * n"]
SIR = ["0 -> S @ N", "S -> 0 @ S", "S + I -> 2 I @ alpha * R0 * S * I / N", "I -> 0 @ alpha * I"]
CHAIN = [
    "X -> 2 X @ b * X",
    "X -> 0 @ X^2 / N",
    "X + Y -> 2 Y @ X * Y / N",
    "Y -> 0 @ d * Y",
    "Y + Z -> 2 Z @ Y * Z / N",
    "Z -> 0 @ Z",
]
VALUES = {"b": 3, "d": 1, "N": 200}
START = {"X": 300, "Y": 250, "Z": 150}
TIMES = np.linspace(0, 5, 51)
ORDER = 4

Index = tuple[int, ...]
Table = dict[Index, sp.Expr]


def rows() -> Iterator[Row]:
    ours = apart(_series, VERHULST, 5)
    peer = apart(_series_in_sympy, 5)
    pairs = zip(itertools.chain(*ours["answer"]), itertools.chain(*peer["answer"]), strict=True)
    agree("the Verhulst coefficients", all(sp.cancel(a - b) == 0 for a, b in pairs))
    yield versus("`asymptotics`, Verhulst, 5 terms; plain SymPy", ours, peer)

    for name, transitions, terms in [("Verhulst", VERHULST, 12), ("SIR", SIR, 4)]:
        yield alone(f"`asymptotics`, {name}, {terms} terms", apart(_series, transitions, terms))

    ours = apart(_closed)
    peer = apart(_closed_in_sympy)
    agree("the closed solutions", np.allclose(ours["answer"], peer["answer"], rtol=1e-7))
    yield versus("Derive, close and solve, 3 species, order 4; plain SymPy", ours, peer)
    yield Row("Solving that food chain again at new values", f"{ours['again']:.2f} s")


# The library's side. Each imports it itself, so that the other side's process does not hold it in memory.


def _series(transitions: list[str], terms: int) -> Measured:
    from momentlab import Model, asymptotics

    def work() -> list[Any]:
        model = Model(transitions)
        series = asymptotics(model, terms=terms)
        return [series.coefficients(**{name: k}) for name in model.species for k in range(1, terms + 1)]

    return timed(work, 3)


def _closed() -> Measured:
    from momentlab import Model, cumulant_equations

    def solve(values: dict[str, Any]) -> np.ndarray:
        solved = cumulant_equations(Model(CHAIN, values), ORDER).close("normal").solve(START, TIMES)
        return np.array([solved.mean("X"), solved.variance("Z")])

    cumulant_equations(Model(["X -> 0 @ X"]), 1).close("normal").solve({"X": 1}, [1])
    first = timed(lambda: solve(VALUES))  # once only: a second try would find the derivation cached
    again = timed(lambda: solve(VALUES | {"b": 3.1}))
    return first | {"again": again["seconds"]}


# Plain SymPy's side


def _series_in_sympy(terms: int) -> Measured:
    """Substitute the ansatz, expand, and solve for one coefficient at a time, in the paper's order."""
    n, N, R0, alpha = sp.symbols("n N R0 alpha")
    rates = [R0 * (1 - n / N) * n, (1 + alpha * n / N) * n]

    def work() -> list[Any]:
        cumulants, slopes = _cumulant_slopes([[1], [-1]], rates, [n], terms)
        unknowns = [sp.symbols(f"x{r}_:{max(terms - r, 1)}") for r in range(terms + 1)]  # a row for each cumulant
        ansatz = {cumulants[r + 1,]: sum(c * N ** (1 - j) for j, c in enumerate(row)) for r, row in enumerate(unknowns)}
        expanded = [sp.expand(slope.xreplace(ansatz)) for slope in slopes]
        known: dict[sp.Symbol, sp.Expr] = {}
        for level in range(terms):
            for r in range(level, -1, -1):
                unknown = unknowns[r][level - r]
                equation = expanded[r].coeff(N, 1 - level + r).xreplace(known)
                (known[unknown],) = [sp.factor(root) for root in sp.solve(equation, unknown) if root != 0]
        return [[known[unknown] for unknown in row] for row in unknowns[:terms]]

    return timed(work, 2)


def _closed_in_sympy() -> Measured:
    from scipy.integrate import solve_ivp

    X, Y, Z, b, d, N = sp.symbols("X Y Z b d N")
    jumps = [(1, 0, 0), (-1, 0, 0), (-1, 1, 0), (0, -1, 0), (0, -1, 1), (0, 0, -1)]
    rates = [b * X, X**2 / N, X * Y / N, d * Y, Y * Z / N, Z]

    def work() -> np.ndarray:
        cumulants, slopes = _cumulant_slopes(jumps, rates, [X, Y, Z], ORDER)
        kept = [symbol for index, symbol in cumulants.items() if sum(index) <= ORDER]
        closure = {symbol: 0 for index, symbol in cumulants.items() if sum(index) > ORDER}
        function = sp.lambdify([kept, b, d, N], [slope.xreplace(closure) for slope in slopes], "math")
        start = np.zeros(len(kept))
        start[: len(START)] = list(START.values())

        def slope(time: float, state: np.ndarray) -> list[float]:
            return function(state.tolist(), *VALUES.values())

        solved = solve_ivp(slope, TIMES[[0, -1]], start, "LSODA", TIMES, rtol=1e-11, atol=1e-9)
        return solved.y[[0, kept.index(cumulants[0, 0, 2])]]

    return timed(work)


def _cumulant_slopes(jumps: Any, rates: Any, counts: Any, order: int) -> tuple[Table, list[sp.Expr]]:
    """The cumulants' symbols and rates of change, from the moments' by the chain rule. The rates are quadratic."""
    every = [i for i in itertools.product(range(order + 2), repeat=len(counts)) if 0 < sum(i) <= order + 1]
    every.sort(key=lambda index: (sum(index), [-power for power in index]))
    kept = [index for index in every if sum(index) <= order]
    moments = {index: sp.Symbol(f"m{index}") for index in every}
    cumulants = {index: sp.Symbol(f"k{index}") for index in every}
    cumulants_in_moments = _converted(lambda z: sp.log(1 + z), moments, kept)
    moments_in_cumulants = _converted(sp.exp, cumulants, every)

    moment_slopes = {}
    for index in kept:
        monomial = sp.prod(x**power for x, power in zip(counts, index))
        jumped = [monomial.xreplace({x: x + step for x, step in zip(counts, jump)}) for jump in jumps]
        change = sum(rate * (after - monomial) for rate, after in zip(rates, jumped))
        moment_slopes[index] = sum(c * moments.get(powers, 1) for powers, c in sp.Poly(change, *counts).terms())

    back = {moments[index]: moments_in_cumulants[index] for index in every}
    slopes = []
    for index in kept:
        slope = sum(cumulants_in_moments[index].diff(moments[other]) * moment_slopes[other] for other in kept)
        slopes.append(sp.expand(slope.xreplace(back)))
    return cumulants, slopes


def _converted(function: Callable[[sp.Expr], sp.Expr], table: Table, wanted: list[Index]) -> Table:
    """The coefficients of function(G), where G is the generating function of a table, without its constant."""
    top = sum(wanted[-1])
    theta = sp.symbols(f"t:{len(wanted[0])}")
    e = sp.Symbol("e")  # its power marks each term's order
    inner = sum(table[i] * sp.prod((e * t) ** p / sp.factorial(p) for t, p in zip(theta, i)) for i in wanted)
    outer = sp.series(function(e), e, 0, top + 1).removeO()
    total = sp.S.Zero
    power = sp.S.One
    for j in range(1, top + 1):  # truncating each power is far quicker than asking for the series whole
        power = sp.Add(*(term for term in sp.expand(power * inner).args if term.as_coeff_exponent(e)[1] <= top))
        total += outer.coeff(e, j) * power
    poly = sp.Poly(total.subs(e, 1), *theta)
    return {index: poly.coeff_monomial(index) * math.prod(map(math.factorial, index)) for index in wanted}
