"""The library's exceptions and warnings."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """Bad input, a question that the method cannot answer, or work beyond a limit. The message names the cause.

    It is a ``ValueError``.

    Examples
    --------
    >>> import momentlab as ml
    >>> try:
    ...     ml.Model(["X -> 0 @ k * X"]).with_parameters(K=2)
    ... except ml.ModelError as error:
    ...     print(error)
    Unknown parameter 'K'. Did you mean 'k'? Known: k.
    """

    def _render_traceback_(self) -> list[str]:
        """What Jupyter shows in place of a traceback. The library's frames would only bury the message."""
        return [f"{type(self).__name__}: {self}"]


class TooLarge(ModelError):
    """The work asked for is beyond one of the stated limits."""


class Unbounded(TooLarge):
    """A count grows without bound, so no finite set of states can hold the process."""


class ImpossibleState(ModelError):
    """At some state a rate is negative or undefined, or would take a count below zero."""


class ClosureWarning(UserWarning):
    """Closed equations gave impossible moments, such as a negative mean or variance, or their solution blew up.

    The message names the time and the cause. In those three cases the later values are NaN. If the moments are
    impossible in another way, such as a covariance that is too large for the variances, the values are kept.

    Examples
    --------
    >>> import warnings
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     path = ml.moment_equations(sis, 2).close("normal").solve({"I": 1}, [0, 20])
    >>> caught[0].category.__name__, path.mean("I").tolist()
    ('ClosureWarning', [1.0, nan])
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate or less complete than usual. The message says why.

    Examples
    --------
    >>> import warnings
    >>> import momentlab as ml
    >>> sis = ml.Model(["I -> 2 I @ R0 * I * (1 - I/N)", "I -> 0 @ I"], {"R0": 2, "N": 400})
    >>> with warnings.catch_warnings(record=True, action="always", category=ml.AccuracyWarning) as caught:
    ...     sample = ml.simulate(sis.with_parameters(R0=0.1), {"I": 1}, [50], seed=1, extinct="I")
    >>> print(caught[0].message)
    Fewer than two runs survive to t = 50: NaN is given where too few are left.
    """


def closest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of."""
    lowered = {other.lower(): other for other in known if other != name}
    matches = difflib.get_close_matches(name.lower(), lowered, n=1)
    return lowered[matches[0]] if matches else None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A sentence for a name that is not among the known ones, with a suggestion."""
    names = list(known)
    guess = closest(str(name), names)
    hint = f" Did you mean {guess!r}?" if guess else ""
    return f"Unknown {kind} {name!r}.{hint} Known: {', '.join(names) or 'none'}."
