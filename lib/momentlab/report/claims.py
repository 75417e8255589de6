"""Published claims, and the verdicts that computation gives them.

`Claims` records the verdicts. `quotation_of` words a few of them after a section of a notebook, and `summary` makes the
table that closes it.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp

from momentlab.errors import ModelError, unknown
from momentlab.files import markdown

from .tables import Table, plain

KINDS = ("result", "misprint")
CLAIM_DIGITS = 6  # of a computed value in a claim: more than a paper prints, and too few to show rounding error
TIE_TOLERANCE = 1e-9  # so that a value exactly half way between two printed ones rounds to either

Claim = dict[str, Any]
MAX_CLAIMS_NAMED = 6  # claims that are named one by one; more are counted by the place that they come from
MAX_UNFOLDED_ROWS = 12  # rows; a longer table of reproduced claims stands apart, and can be folded away
ALL_DIGITS = 15  # a claim's numbers were rounded when it was recorded


class UnexpectedVerdict(AssertionError):
    """A check failed, or a claim's verdict is not the one that the notebook explains."""


def to_printed_digits(published: str, computed: float) -> bool:
    """Whether `computed` rounds to the number as it was printed."""
    half_unit = 0.5 * 10.0 ** int(Decimal(published).as_tuple().exponent)
    return bool(abs(float(computed) - float(published)) <= half_unit * (1 + TIE_TOLERANCE))


def identical(a: Any, b: Any) -> bool:
    """Whether two formulas, or two lists or matrices of them, are the same."""
    first, second = (sp.Matrix(x if isinstance(x, list | tuple | sp.MatrixBase) else [x]) for x in (a, b))
    if first.shape != second.shape:
        return False
    return all(sp.expand(sp.numer(sp.together(d))) == 0 or sp.simplify(d) == 0 for d in first - second)


def _outcomes(holds: Any) -> set[bool]:
    """The truth values in one outcome, or in a collection of any depth. Python takes any list with entries for true."""
    if hasattr(holds, "__array__"):
        return set(map(bool, np.ravel(holds)))
    if isinstance(holds, Iterable) and not isinstance(holds, str):
        return {
            outcome for part in (holds.values() if isinstance(holds, Mapping) else holds) for outcome in _outcomes(part)
        }
    return {bool(holds)}


def _verdict(holds: bool | Iterable[bool]) -> str:
    outcomes = _outcomes(holds)
    if len(outcomes) != 1:
        return "undetermined"
    return "reproduced" if True in outcomes else "differs"


def _for_display(side: Any) -> Any:
    """A list of formulas stands in a column, so that the table sets it as mathematics."""
    if isinstance(side, list | tuple | sp.MatrixBase):
        entries = sp.flatten(side)
        if any(isinstance(entry, sp.Expr) and not entry.is_number for entry in entries):
            return sp.ImmutableMatrix(side if isinstance(side, sp.MatrixBase) else list(side))
        return entries
    return side


class Claims:
    """The part of a `Report` that judges what a paper says."""

    def __init__(self) -> None:
        self.claims: list[dict[str, Any]] = []
        self._claims_for_display: list[dict[str, Any]] = []  # the same, with each side as a table should show it

    def claim(
        self,
        where: str,
        published: Any,
        computed: Any,
        holds: bool | Iterable[bool],
        expect: str = "reproduced",
        note: str = "",
        kind: str = "result",
    ) -> None:
        """Record a published claim, with the verdict that your own test gives it.

        Parameters
        ----------
        where : str
            The claim's place in the paper, such as ``"Table 1, mean"``.
        published, computed : number, str or formula
            What the paper says and what was found, as they are to be shown.
        holds : bool or list of bool
            The verdict is ``"reproduced"`` if it is true, and ``"differs"`` if not. If the paper omits an input, give
            an outcome for each value that it could take: if they disagree, the verdict is ``"undetermined"``.
        expect : str
            The verdict that the notebook explains. Any other raises an ``AssertionError``.
        note : str
            The explanation, which every verdict but ``"reproduced"`` needs.
        kind : str
            ``"result"`` for something that the author asserts, or ``"misprint"`` for an error of printing that changes
            no result. The two are counted apart.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.claim("Section 3", "below 200", 198.98, holds=198.98 < 200)
        >>> report.verdicts()
        {'text/markdown': '> **Reproduced:** Section 3.'}
        """
        if isinstance(computed, float | np.floating):
            computed = float(f"{computed:.{CLAIM_DIGITS}g}")
        self._record(where, published, computed, _verdict(holds), expect, note, kind)

    def number(
        self,
        where: str,
        published: str,
        computed: float,
        expect: str = "reproduced",
        note: str = "",
        kind: str = "result",
    ) -> None:
        """Record a printed number, which is reproduced if the computed one rounds to it.

        Parameters
        ----------
        where : str
            Its place in the paper.
        published : str
            The number as text, so that its printed digits are known.
        computed : float
            It is recorded with two digits more.
        expect, note, kind : str
            As for `claim`: the verdict that is expected, its explanation, and ``"result"`` or ``"misprint"``.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.number("Table 2", "0.667", 2 / 3)
        >>> report.verdicts()
        {'text/markdown': '> **Reproduced:** Table 2.'}
        """
        verdict = _verdict(to_printed_digits(published, computed))
        digits = len(Decimal(published).as_tuple().digits) + 2
        self._record(where, published, float(f"{float(computed):.{digits}g}"), verdict, expect, note, kind)

    def identity(
        self,
        where: str,
        published: Any,
        computed: Any,
        expect: str = "reproduced",
        note: str = "",
        kind: str = "result",
    ) -> None:
        """Record a printed formula, which is reproduced if the computed one is identically equal to it.

        Parameters
        ----------
        where : str
            Its place in the paper.
        published, computed : SymPy expression, or a list or matrix of them
            The formula as it is printed, and as it was derived.
        expect, note, kind : str
            As for `claim`: the verdict that is expected, its explanation, and ``"result"`` or ``"misprint"``.

        Examples
        --------
        >>> from sympy.abc import R
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> report.identity("Equation 4", 1 - 1 / R, (R - 1) / R)
        >>> report.verdicts()
        {'text/markdown': '> **Reproduced:** Equation 4.'}
        """
        self.claim(where, published, computed, identical(published, computed), expect, note, kind)

    def check(self, what: str, holds: bool | Iterable[bool]) -> None:
        """Test a statement of the notebook's own, which counts towards no score.

        Parameters
        ----------
        what : str
            The statement, in words.
        holds : bool or list of bool
            If it is false, or any of them is, or there are none, an ``AssertionError`` fails the run.

        Examples
        --------
        >>> from momentlab.report import Report
        >>> report = Report("A study")
        >>> try:
        ...     report.check("The mean is below 100.", 198.98 < 100)
        ... except AssertionError as error:
        ...     print(error)
        This check failed: The mean is below 100.
        """
        if _outcomes(holds) != {True}:
            raise UnexpectedVerdict(f"This check failed: {what}")

    def _record(
        self, where: str, published: Any, computed: Any, verdict: str, expect: str, note: str, kind: str
    ) -> None:
        if kind not in KINDS:
            raise ModelError(f"{where}: {unknown('kind', kind, KINDS)}")
        if verdict != expect:
            raise UnexpectedVerdict(
                f"{where}: the verdict is '{verdict}', where the notebook expects '{expect}'. "
                f"Published: {plain(published, CLAIM_DIGITS)}. Computed: {plain(computed, 2 * CLAIM_DIGITS)}."
            )
        if verdict != "reproduced" and not note:
            raise UnexpectedVerdict(f"{where}: the verdict '{verdict}' needs a note that explains it.")
        is_number = isinstance(computed, float) and np.isfinite(computed)
        record = {
            "where": where,
            "published": plain(published, CLAIM_DIGITS),
            "computed": computed if is_number else plain(computed, CLAIM_DIGITS),
            "verdict": verdict,
            "note": note,
            "kind": kind,
        }
        self.claims.append(record)
        self._claims_for_display.append(
            record | {"published": _for_display(published), "computed": _for_display(computed)}
        )


def quotation_of(claims: Sequence[Claim]) -> str:
    """A block quotation that names what was reproduced, and explains the rest."""
    reproduced = [claim["where"] for claim in claims if claim["verdict"] == "reproduced"]
    lines = [f"**Reproduced:** {markdown.escaped('; '.join(_grouped_by_location(reproduced)))}."] if reproduced else []
    for claim in claims:
        if claim["verdict"] != "reproduced":
            explained = markdown.escaped(f"{claim['where']}. {claim['note']}")
            lines.append(f"**{_outcome(claim).capitalize()}:** {explained}")
    return "\n>\n".join(f"> {line}" for line in lines)


def _grouped_by_location(names: list[str]) -> list[str]:
    if len(names) <= MAX_CLAIMS_NAMED:
        return names
    places: dict[str, list[str]] = {}
    for name in names:
        places.setdefault(name.split(",")[0], []).append(name)
    return [f"{len(group)} claims of {place}" if len(group) > 1 else group[0] for place, group in places.items()]


def _outcome(claim: Claim) -> str:
    if claim["kind"] == "result":
        return claim["verdict"]
    return "misprint" if claim["verdict"] == "differs" else f"misprint, {claim['verdict']}"


def summary(claims: Sequence[Claim]) -> str:
    """The score, then what needs a word of explanation, then what was reproduced."""
    if not claims:
        return ""
    reproduced = [claim for claim in claims if _outcome(claim) == "reproduced"]
    others = [claim for claim in claims if _outcome(claim) != "reproduced"]
    notes = [
        f"- **{markdown.escaped(claim['where'])}.** {markdown.escaped(claim['note'])}"
        for claim in [*others, *reproduced]
        if claim["note"]
    ]
    if len(reproduced) <= MAX_UNFOLDED_ROWS:
        parts = [_score(claims), _table([*others, *reproduced]), "\n".join(notes)]
    else:
        opening = f"<details open><summary>The {len(reproduced)} results that are reproduced</summary>"
        folded = _table(reproduced, with_verdicts=False)
        parts = [_score(claims), _table(others), "\n".join(notes), opening, folded, "</details>"]
    return "\n\n".join(part for part in parts if part)


def _with_count(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _score(claims: Sequence[Claim]) -> str:
    results = Counter(claim["verdict"] for claim in claims if claim["kind"] == "result")
    misprints = len(claims) - results.total()
    words = {
        "reproduced": "reproduced",
        "differs": "differs" if results["differs"] == 1 else "differ",
        "undetermined": "undetermined",
    }
    sentences = []
    if results:
        counts = ", ".join(f"{results[verdict]} {word}" for verdict, word in words.items() if results[verdict])
        sentences.append(f"**{_with_count(results.total(), 'result')}:** {counts}.")
    if misprints:
        sentences.append(f"**{_with_count(misprints, 'misprint')}**, counted apart.")
    return " ".join(sentences)


def _table(claims: Sequence[Claim], with_verdicts: bool = True) -> str:
    rows = [{"Claim": c["where"], "Published": c["published"], "Computed": c["computed"]} for c in claims]
    if with_verdicts:
        rows = [row | {"Verdict": _outcome(claim)} for row, claim in zip(rows, claims, strict=True)]
    return Table(rows, ALL_DIGITS).markdown() if rows else ""
