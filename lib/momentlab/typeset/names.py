"""The name of a species or parameter, in LaTeX.

SymPy reads endings such as "cal", "bar" and "dot" as accents, which turns `local` into a script "lo", and sets a word
in italics, as if it were a product of letters. Here a name is only ever a letter or a word, with a subscript.
"""

import re

_SPELLED = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _SPELLED.split()))


def name(text: str) -> str:
    r"""`beta` is \beta, `R0` is R_{0}, `k_on` is k_{\mathrm{on}}, and `Prey` is \mathrm{Prey}."""
    if moment := re.fullmatch(r"([κμ])_\{(\D[^{}\\]*)\}", text):  # a moment that names its species, as κ_{S,I} does
        return f"{_part(moment[1])}_{{{','.join(map(name, moment[2].split(',')))}}}"
    if "{" in text or "\\" in text:  # LaTeX already, as the symbols of moments are
        return re.sub("|".join(GREEK), lambda letter: rf"\{GREEK[letter[0]]} ", text).replace(" _", "_")
    stem, *subscripts = text.split("_")
    if not stem or not all(subscripts) or (subscripts and not _is_letter(stem.rstrip("0123456789"))):
        return _word(text)
    numbered = re.fullmatch(r"(\D+)(\d+)", stem)
    if numbered and _is_letter(numbered[1]):
        stem = numbered[1]
        subscripts.insert(0, numbered[2])
    if not subscripts:
        return _part(stem)
    return f"{_part(stem)}_{{{','.join(map(_part, subscripts))}}}"


def _is_letter(text: str) -> bool:
    return len(text) == 1 or text in GREEK.values()


def _part(text: str) -> str:
    spelled = GREEK.get(text, text)
    if spelled in GREEK.values():
        return rf"\{spelled}"
    return text if len(text) == 1 or text.isdigit() else _word(text)


def _word(text: str) -> str:
    return r"\mathrm{" + re.sub(r"([_%#&$ ])", r"\\\1", text) + "}"
