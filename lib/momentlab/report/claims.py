"""Published claims, and the verdicts that computation gives them."""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp

from .. import text
from .tables import Table, plain


class UnexpectedVerdict(AssertionError):
    """A check failed, or a claim's verdict is not the one that the notebook explains."""


def to_printed_digits(published: str, computed: float) -> bool:
    """Whether `computed` rounds to the number as it was printed."""
    half_unit = 0.5 * 10.0 ** int(Decimal(published).as_tuple().exponent)
    return bool(abs(float(computed) - float(published)) <= half_unit * (1 + 1e-9))


def identical(a: Any, b: Any) -> bool:
    """Whether two formulas, or two lists or matrices of them, are the same."""
    first, second = (sp.Matrix(x if isinstance(x, list | tuple | sp.MatrixBase) else [x]) for x in (a, b))
    if first.shape != second.shape:
        return False
    return all(sp.expand(sp.numer(sp.together(d))) == 0 or sp.simplify(d) == 0 for d in first - second)


class Claims:
    """`expect` names the verdict that a notebook explains in `note`. Any other verdict is an error."""

    def __init__(self) -> None:
        self.claims: list[dict[str, Any]] = []
        self._rows: list[dict[str, Any]] = []  # the same, for reading
        self._shown = 0

    def claim(
        self,
        where: str,
        published: Any,
        computed: Any,
        holds: bool | Iterable[bool],
        expect: str = "reproduced",
        note: str = "",
    ) -> None:
        """Record a claim. If the paper omits an input, `holds` has an outcome for each value that it could take."""
        outcomes = {bool(outcome) for outcome in (holds if isinstance(holds, Iterable) else [holds])}
        verdict = "undetermined" if len(outcomes) != 1 else "reproduced" if True in outcomes else "differs"
        if verdict != expect or (verdict != "reproduced" and not note):
            raise UnexpectedVerdict(
                f"{where}: the verdict is '{verdict}', where the notebook expects '{expect}'. "
                f"Published: {plain(published)}. Computed: {plain(computed)}."
            )
        sides = {"published": published, "computed": computed}
        if any(isinstance(side, sp.Basic | sp.MatrixBase | list) and len(str(side)) > 32 for side in sides.values()):
            long = "the same" if verdict == "reproduced" else "another"  # claims.json has them in full
            sides = {"published": "a formula", "computed": computed if isinstance(computed, str) else long}
        self._rows.append({"where": where, **sides, "verdict": verdict})
        computed = float(plain(computed)) if isinstance(computed, float | np.floating) else plain(computed)
        self.claims.append(
            {"where": where, "published": plain(published), "computed": computed, "verdict": verdict, "note": note}
        )

    def number(self, where: str, published: str, computed: float, expect: str = "reproduced", note: str = "") -> None:
        """A printed number, given as text so that its digits are known."""
        self.claim(where, published, float(computed), to_printed_digits(published, computed), expect, note)

    def identity(self, where: str, published: Any, computed: Any, expect: str = "reproduced", note: str = "") -> None:
        """A printed formula, or a list or matrix of them."""
        self.claim(where, published, computed, identical(published, computed), expect, note)

    def check(self, what: str, holds: bool) -> None:
        """A statement of the notebook's own. It counts towards no score, but the run fails if it is false."""
        if not holds:
            raise UnexpectedVerdict(f"This check failed: {what}")

    def _latest(self) -> str:
        """The verdicts since this was last called, in a few lines of Markdown."""
        claims, self._shown = self.claims[self._shown :], len(self.claims)
        good = [claim["where"] for claim in claims if claim["verdict"] == "reproduced"]
        places: dict[str, list[str]] = {}
        for where in good:
            places.setdefault(where if len(good) <= 6 else where.split(",")[0], []).append(where)
        names = [f"{len(group)} claims of {place}" if group[1:] else group[0] for place, group in places.items()]
        lines = [f"**Reproduced:** {text.markdown('; '.join(names))}."] if good else []
        for claim in claims:
            if claim["verdict"] != "reproduced":
                lines.append(
                    f"**{claim['verdict'].capitalize()}:** " + text.markdown(f"{claim['where']}. {claim['note']}")
                )
        return "\n>\n".join(f"> {line}" for line in lines)

    def _summary(self) -> str:
        """Every claim, in Markdown, and then their notes."""
        counts = Counter(claim["verdict"] for claim in self.claims)
        score = ", ".join(f"{verdict}: {counts[verdict]}" for verdict in ("reproduced", "differs", "undetermined"))
        notes = [f"- **{text.markdown(c['where'])}.** {text.markdown(c['note'])}" for c in self.claims if c["note"]]
        parts = [f"**{len(self.claims)} claims** ({score}).", Table(self._rows).markdown(), "\n".join(notes)]
        return "\n\n".join(parts).strip() if self.claims else ""
