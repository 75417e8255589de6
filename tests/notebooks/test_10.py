"""Notebook 10, against results that are found here by other means."""

from fractions import Fraction
from functools import cache
from itertools import pairwise, product
from math import comb, exp, log, prod, sqrt

import flint
import nbformat
import numpy as np
import pytest
import sympy as sp
from commands import ROOT, claims, column, table
from notebook_runs import run
from planted import Plant, assert_stopped
from references import sis
from scipy.integrate import quad, simpson, solve_bvp, solve_ivp
from scipy.linalg import eigh_tridiagonal, schur
from scipy.optimize import approx_fprime
from scipy.special import expit
from scipy.stats import poisson
from tolerances import approx

import momentlab as ml

STORED = ROOT / "figures" / "10-open-questions"
VALUES = {
    "R0_values": [1.7, 0.6],
    "N": 40,
    "max_order": 13,
    "series_R0_values": [3.5],
    "K": 250,
    "turnover": 2,
    "species": 3,
    "overlap": 0.4,
    "runs": 4,
}


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    folder, _ = run(tmp_path_factory.mktemp("elsewhere"), "10", **VALUES)
    return folder


def slowest_mode(births, deaths):
    """The rate of extinction and the probabilities of 1, 2, ..., from the symmetric form of the generator."""
    (rate,), vector = eigh_tridiagonal(
        births + deaths, -np.sqrt(births[:-1] * deaths[1:]), select="i", select_range=(0, 0)
    )
    log_scale = np.cumsum([0, *np.log(births[:-1] / deaths[1:]) / 2])
    weights = vector[:, 0] * np.exp(log_scale - log_scale.max())
    return rate, weights / weights.sum()


def drawn(path, series):
    return [float(row["y"]) for row in table(path) if row["series"] == series]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_theorem_holds_for_the_unscaled_equations(n):
    """Differentiate along the closed equations by the chain rule, with no series and no logarithm."""
    x = sp.Symbol("x")
    births, deaths = 7 * x - x**2 / 3, 2 * x + x**2 / 5

    def generator(f):
        return sp.expand(births * (f.subs(x, x + 1) - f) + deaths * (f.subs(x, x - 1) - f))

    nu = sp.symbols(f"nu1:{n + 1}")
    closure = prod(nu[m - 1] ** ((-1) ** (n - m) * comb(n + 1, m)) for m in range(1, n + 1))
    slopes = [sum(generator(x**m).coeff(x, k) * v for k, v in enumerate([*nu, closure], 1)) for m in range(1, n + 1)]
    true, closed = x**n, nu[-1]
    for i in range(1, 5):
        true = generator(true)
        closed = sp.expand(sum(closed.diff(v) * slope for v, slope in zip(nu, slopes)))
        error = sp.expand(true - closed.subs({v: x**m for m, v in enumerate(nu, 1)}))
        assert sp.degree(true, x) == n + i
        assert error == 0 if i == 1 else max(term.as_coeff_exponent(x)[1] for term in error.args) == i


@pytest.mark.slow
def test_the_bounds_hold_the_slowest_mode_and_are_narrow(elsewhere):
    rows = table(elsewhere / "bounds.csv")
    assert len(rows) == 4
    n = np.arange(1.0, 41)
    for row in rows:
        rate, q = slowest_mode(float(row["R₀"]) * n * (1 - n / 40), n)
        exact = n @ q if row["quantity"] == "mean" else rate
        assert float(row["at least"]) <= exact <= float(row["at most"]) < 1.05 * float(row["at least"])
        assert float(row["exact"]) == approx(exact, rel=1e-8)


def page_cells():
    return {cell.id: cell.source for cell in nbformat.read(ROOT / "notebooks" / "10-open-questions.ipynb", 4).cells}


def page_bounds():
    """The notebook's own function `bounds`."""
    code = page_cells()
    page = {"flint": flint, "Fraction": Fraction, "cache": cache, "pairwise": pairwise}
    page |= {name: getattr(flint, name) for name in ("fmpq", "fmpq_mat", "fmpq_poly")}
    exec("\n".join(code[name] for name in ("ratios", "rate-bounds", "mean-bounds")), page)
    return page["bounds"]


@pytest.mark.slow
def test_sixteen_equations_give_a_long_lived_epidemic_no_upper_bound_on_its_time():
    low, high = page_bounds()(2, 100, 16)[16]["rate of extinction"]
    assert low == 0
    assert 9e6 < int(high.q) / int(high.p) < 1e7
    n = np.arange(1.0, 101)
    assert 1 / slowest_mode(2 * n * (1 - n / 100), n)[0] == approx(1.3e8, abs=0.05e8)


@pytest.mark.slow
def test_the_bounds_hold_at_every_order_over_the_whole_range():
    bounds = page_bounds()
    rng = np.random.default_rng(10)
    for _ in range(12):
        R0, N = round(exp(rng.uniform(log(0.1), log(20))), 2), int(rng.integers(25, 201))
        limit = ml.quasi_stationary(sis(R0, N), "I")
        exact = {"rate of extinction": 10**-limit.log10_extinction_time, "mean": limit.mean("I")}
        found = bounds(R0, N, 8)
        assert list(found) == list(range(2, 9))
        for intervals in found.values():
            for quantity, (low, high) in intervals.items():
                # The exact value is a float, and the bounds can be closer than its rounding.
                assert int(low.p) / int(low.q) * (1 - 1e-11) <= exact[quantity]
                assert exact[quantity] <= int(high.p) / int(high.q) * (1 + 1e-11)


@pytest.mark.slow
def test_the_closures_have_their_published_steady_states(elsewhere):
    means = {(row["closure"], row["order"]): float(row["its mean"]) for row in table(elsewhere / "closures.csv")}
    R0, N = 1.7, 40
    capacity, variance = N * (R0 - 1) / R0, N / R0
    assert means["derivative-matching", "2"] == approx(capacity / (1 + variance / capacity**2), rel=1e-7)
    assert means["normal", "2"] == approx(N * (3 * (R0 - 1) + sqrt((R0 - 1) ** 2 - 8 * R0 / N)) / (4 * R0), rel=1e-7)


@pytest.mark.slow
def test_the_exponent_is_the_barrier_to_extinction(elsewhere):
    barrier, _ = quad(lambda x: log(3.5 * (1 - x)), 0, 1 - 1 / 3.5)
    assert column(elsewhere / "exponents.csv", "extrapolated") == approx([barrier], rel=1e-6)


def sir_action(R0, alpha, guess, times):
    """The WKB exponent of the SIR model, and the path to extinction along which it is the action.

    The rows of a path are the densities of S and I, and their momenta. It solves Hamilton's equations, leaving the
    endemic state along unstable directions, and reaching the extinct state along stable ones.
    """

    def hamilton(_, path):
        s, i, p, q = path
        infection, removal = alpha * R0 * np.exp(q - p), alpha * np.exp(-q)
        return np.array(
            [
                np.exp(p) - s * np.exp(-p) - infection * s * i,
                (infection * s - removal) * i,
                1 - np.exp(-p) - (infection - alpha * R0) * i,
                alpha - removal - (infection - alpha * R0) * s,
            ]
        )

    def forbidden_directions(state, half_plane):
        jacobian = approx_fprime(state, lambda near: hamilton(0, near))
        return schur(jacobian.T, sort=half_plane)[1][:, :2].T

    endemic, extinct = np.array([1 / R0, (R0 - 1) / (alpha * R0), 0, 0]), np.array([1, 0, 0, -log(R0)])
    stable, unstable = forbidden_directions(endemic, "lhp"), forbidden_directions(extinct, "rhp")
    if guess is None:
        guess = endemic[:, None] + np.outer(extinct - endemic, expit(2 * times))
    solution = solve_bvp(
        hamilton,
        lambda start, end: np.r_[stable @ (start - endemic), unstable @ (end - extinct)],
        times,
        guess,
        tol=1e-5,
        max_nodes=5000,
    )
    assert solution.success
    path = solution.sol(times)
    return simpson((path[2:] * hamilton(0, path)[:2]).sum(axis=0), x=times), path


@pytest.mark.slow
def test_the_exponent_for_two_species_is_the_wkb_action():
    path = None
    for R0 in (2, 2.3, 2.6, 3, 3.3, 3.6, 4):  # each path is the guess for the next
        action, path = sir_action(R0, 2, path, np.linspace(-6, 6, 400))
    *_, from_series, from_times = column(STORED / "two-species.csv", "exponent")
    assert [from_series, from_times] == approx([action, action], rel=0.01)  # the page claims about 1%


@pytest.mark.slow
def test_the_growth_laws_are_split_as_the_page_says(elsewhere):
    laws = {"Gompertz": lambda x: -x * np.log(x), "Smith": lambda x: x * (1 - x) / (1 + x)}
    laws["von Bertalanffy"] = lambda x: x ** (2 / 3) - x
    n = np.arange(1.0, 700)  # eleven standard deviations above the capacity, for the widest law
    rows = table(elsewhere / "growth-exact.csv")
    for law, g in laws.items():
        _, q = slowest_mode(2 * n + 250 * g(n / 250), 2 * n)
        exact = [n @ q, (n - n @ q) ** 2 @ q, (n - n @ q) ** 3 @ q]
        mine = [row for row in rows if row["law"] == law]
        assert [float(row["exact"]) for row in mine] == approx(exact, rel=1e-5)
        assert float(mine[0]["series"]) == approx(exact[0], abs=0.005)  # the next term is about 0.003


@pytest.mark.slow
def test_in_the_exact_forest_births_balance_losses_and_no_species_can_invade(elsewhere):
    """Sum over the counts of a patch, and integrate over its age."""
    means = np.array(drawn(elsewhere / "species-data.csv", "exact, by (15)"))
    assert means[:2].all() and means[2] == 0
    counts = np.array(list(product(range(150), repeat=2)))

    def growth(i, fecundity):
        """Births of a tree of species i: beside it, a patch holds the same Poisson counts as any other."""
        own = counts[:, i] if i < 2 else 0
        rate = fecundity * np.exp(-0.2 * (1 + own + 0.4 * (counts.sum(axis=1) - own)))

        def at_age(age):  # in mean times between storms. Older patches hold more trees, hence the factor.
            first, second = (poisson.pmf(np.arange(150), mean * age) for mean in means[:2])
            return age * exp(-age) * np.outer(first, second).ravel() @ rate

        return quad(at_age, 0, 20)[0]

    assert [growth(0, 1), growth(1, 0.75)] == approx([0.2, 0.2], rel=1e-5)
    assert growth(2, 0.5) < 0.2
    assert drawn(elsewhere / "species-data.csv", "simulation") == approx(means, abs=0.4)  # about 4 standard errors
    assert [claim["verdict"] for claim in claims(elsewhere)] == ["reproduced"] * 3


def seed_rain_round(u, overlap):
    """The right side of (16), with the colony itself as the unknown and a matrix of competition."""
    S = len(u)
    competition = 0.2 * (overlap + (1 - overlap) * np.eye(S))

    def seeds(x):
        return np.linspace(1, 0.5, S) * x * np.exp(-competition @ x)

    def slopes(age, state):
        return np.r_[seeds(state[:S]), seeds(state[:S]) * exp(-0.2 * (age + 1 / seeds(u).sum()))]

    start = np.r_[seeds(u) / seeds(u).sum(), np.zeros(S)]
    return solve_ivp(slopes, (0, 120), start, method="DOP853", rtol=1e-8, atol=1e-16).y[S:, -1]


def test_the_founder_shared_by_the_seed_rain_is_steady_and_excludes_the_right_species():
    means = np.array(drawn(STORED / "species-data.csv", "shared by the seed rain"))
    assert means == approx([3.93, 2.66, 1.28, 0, 0, 0], abs=0.005)
    assert column(STORED / "readings.csv", "shared by the seed rain") == approx(means, abs=0.005)
    assert list(means > 0) == [mean > 0 for mean in drawn(STORED / "species-data.csv", "exact, by (15)")]
    with_invaders = np.maximum(means, 1e-7)
    gains = seed_rain_round(with_invaders, 0.5) / with_invaders
    assert gains[:3] == approx([1, 1, 1], rel=1e-4)
    assert (gains[3:] < 1).all()


def test_a_listed_miss_is_the_embeddings_own_and_not_the_root_finders():
    row = max(table(STORED / "survivors.csv"), key=lambda row: float(row["trees in dispute (%)"]))
    u = np.full(int(row["species"]), 1.0)
    for _ in range(40):
        u, before = seed_rain_round(u, float(row["overlap"])), u
    dwindling = u / before < 0.99
    assert (~dwindling).sum() == int(row["by the seed rain"]) != int(row["survivors"])


@pytest.mark.slow
def test_10_stops_at_planted_errors():
    plants = [
        Plant("(p[j % 2] * w", "(p[1 - j % 2] * w", "follows from the rates"),
        Plant("y ** (j - 1) * (p", "y ** (j // 2) * (p", "Lemma 1"),
        Plant("(-1) ** (n - m) * comb(n + 1, m)", "(-1) ** (n - m) * comb(n, m)", "Lemmas 2 and 3"),
        Plant("np.log2(larger / smaller)", "np.log(larger / smaller)", "at a later time"),
        Plant("known = rate * c[k - 1]", "known = 1001 * rate / 1000 * c[k - 1]", "within its bounds"),
        Plant("rounded(low, ROUND_FLOOR)", "rounded(low, ROUND_CEILING)", "within its bounds"),
        Plant('list(found), upper, "v"', 'list(found), 0.99 * upper, "v"', "the drawn bounds"),
        Plant('"its mean": answer', '"its mean": answer + 0.05', "from its stated order on"),
        Plant("exponent_from(sis_series, 4)", "exponent_from(sis_series, 1)", "to five digits"),
        Plant("exponent_from(sir_series[:terms], 2)", "exponent_from(sir_series[:terms], 0)", "agree to 2%"),
        Plant("* A**k for k", "* (1.05 * A)**k for k", "as a square root"),
        Plant("radius_of_pair(steep_series)", "steep_exponent", "the complex roots"),
        Plant("(K - n) / (K + n)", "(K - n) / (K + 2 * n)", "the g(x) of the text"),
        Plant("n * log(K/n)", "n * log(K/n) * K/n", "the g(x) of the text"),
        Plant("(n/K)^(2/3)", "(n/K)^(3/4)", "the g(x) of the text"),
        Plant("c * size ** (1 - k)", "c * size ** (2 - k)", "begin as (12) says"),
        Plant('"series": series', '"series": with_next', "miss by their next terms"),
        Plant("(1 - overlap) * trees.count(i)", "trees.count(i)", "agrees with (15)"),
        Plant("by_equal_shares[S][0].sum()", "1.01 * by_equal_shares[S][0].sum()", "answers of notebook 05"),
        Plant("return exp(-DELTA / rain) * end", "return end", "to within 5% of all the trees"),
        Plant("{name: forest_means[name][i]", "{name: 1.1 * forest_means[name][i]", "leads to the tabled means"),
        Plant("seed_rain_means(graded(S), a)", "seed_rain_means(graded(S), 0.8 * a)", "only at the edge"),
        Plant("by_iteration[S][0].sum()", "1.01 * by_iteration[S][0].sum()", "forgets its start"),
        Plant('"rounds": len(work)', '"rounds": S * len(work)', "slower than its square"),
    ]
    # Below the threshold, twelve equations are enough for bounds so close that rounding them inwards breaks them.
    assert_stopped("10", plants, R0_values=[2, 0.1], max_order=12, series_R0_values=[2], species=3, patches=100)
