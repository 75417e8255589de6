"""Do two results agree but for rounding? Another processor adds in another order, and the last digits move.

`changed_files` compares two reports, `same_outputs` two executed notebooks, and `same_text` any two texts.
"""

import base64
import io
import json
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from PIL import Image, ImageChops

from momentlab.files import storage

# Without AVX, the book's numbers move by up to 2e-9 of themselves. The worst are differences of close numbers.
RELATIVE_TOLERANCE = Decimal("1e-7")
# A number on the edge of its last printed digit can round either way. With fewer digits than this, one unit of the
# last is over 0.1%, and is more likely a real change.
MIN_PRINTED_DIGITS = 4
# Subtracting two floats of ordinary size, 0.1 to 1000, leaves 0 or noise between these two sizes. A smaller number,
# such as a probability of 1e-90, was not made that way, and is held to its own digits.
MIN_ROUNDING_ERROR = Decimal("1e-17")
MAX_ROUNDING_ERROR = Decimal("1e-12")
# Of a colour's 255 levels. Rounding shades the edge of a line by 1 or 2; to move it by a tenth of a pixel takes 25.
PIXEL_TOLERANCE = 8

PRINTED_NUMBER = re.compile(r"(-?(?<![\w.])\d+(?:\.\d+)?(?:e[+-]?\d{1,4}(?!\d))?)", re.ASCII)
LATEX_POWER = re.compile(r"(?<=\d) ?\\(?:times|cdot) ?10\^\{(-?\d+)\}")


def same_number(first: str, second: str) -> bool:
    """For two numbers as they were printed. Decimals keep their digits, and hold sizes that floats do not."""
    a = Decimal(first)
    b = Decimal(second)
    gap = abs(a - b)
    if first.lstrip("-").isdigit() and second.lstrip("-").isdigit():
        return gap == 0  # counts and coefficients are exact
    if gap <= RELATIVE_TOLERANCE * max(abs(a), abs(b)):
        return True
    if gap <= MAX_ROUNDING_ERROR and all(number == 0 or abs(number) >= MIN_ROUNDING_ERROR for number in (a, b)):
        return True
    finer = min(a.as_tuple(), b.as_tuple(), key=lambda number: number.exponent)  # 1.2300 is printed as 1.23
    last_unit = Decimal(10) ** int(finer.exponent)
    return len(finer.digits) >= MIN_PRINTED_DIGITS and gap <= last_unit


def same_text(first: str, second: str) -> bool:
    """The same words, between numbers that agree."""
    first_words, first_numbers = _words_and_numbers(first)
    second_words, second_numbers = _words_and_numbers(second)
    return first_words == second_words and all(map(same_number, first_numbers, second_numbers))


def _words_and_numbers(text: str) -> tuple[list[str], list[str]]:
    parts = PRINTED_NUMBER.split(LATEX_POWER.sub(r"e\1", text))
    words = [re.sub(" +", " ", part).strip(" ") for part in parts[::2]]  # padding follows a number's width
    return words, parts[1::2]


def same_picture(first: bytes, second: bytes) -> bool:
    """For two PNG files."""
    try:
        a, b = (Image.open(io.BytesIO(content)).convert("RGBA") for content in (first, second))
    except (OSError, SyntaxError):  # Pillow's errors for a damaged file
        return False
    return a.size == b.size and max(ImageChops.difference(a, b).tobytes()) <= PIXEL_TOLERANCE


def same_outputs(first: bytes, second: bytes) -> bool:
    """For two notebooks: the same cells, run in the same order, with outputs that agree."""
    return _same_json(json.loads(first)["cells"], json.loads(second)["cells"], key="cells")


def _same_json(first: Any, second: Any, key: str) -> bool:
    """For two parts of a notebook, which stand under `key`."""
    if first == second:
        return True
    if isinstance(first, dict) and isinstance(second, dict):
        names = (first.keys() | second.keys()) - {"id"}
        return all(_same_json(first.get(name), second.get(name), name) for name in names)
    if not isinstance(first, list | str) or not isinstance(second, list | str):
        return False
    if key in ("cells", "outputs"):
        return len(first) == len(second) and all(_same_json(a, b, "") for a, b in zip(first, second))
    if key == "image/png":
        return same_picture(base64.b64decode("".join(first)), base64.b64decode("".join(second)))
    if key.startswith("text"):  # a notebook stores a text whole, or as a list of its lines
        return same_text("".join(first), "".join(second))
    return key == "source" and "".join(first) == "".join(second)


def changed_files(fresh: Mapping[str, bytes], stored: Mapping[str, bytes]) -> list[str]:
    """The names of the files that differ by more than rounding, or that only one of the two reports has."""
    changed = set(fresh) ^ set(stored)
    both = [name for name in fresh if name in stored and fresh[name] != stored[name]]
    for name in both:
        if _png_name(name) not in fresh and not _same_file(name, fresh[name], stored[name]):
            changed.add(name)

    # Some files change together: a figure's PDF and data with its PNG, a LaTeX table with its CSV, and the README with
    # any other file.
    for name in both:
        follows_picture = _png_name(name) in changed
        follows_table = re.sub(r"(-captioned)?\.tex$", ".csv", name) in changed
        if follows_picture or follows_table:
            changed.add(name)
    if changed and "README.md" in both:
        changed.add("README.md")
    return sorted(changed)


def _png_name(name: str) -> str | None:
    """The PNG that would show the same as this file."""
    picture = re.sub(r"(\.pdf|-data\.csv)$", ".png", name)
    return picture if picture != name else None


def _same_file(name: str, first: bytes, second: bytes) -> bool:
    if name.endswith(".png"):
        return same_picture(first, second)
    if name == "report.json" and storage.parse_record(first):
        return same_text(_without_digests(first), _without_digests(second))
    try:
        return same_text(first.decode(), second.decode())
    except UnicodeDecodeError:
        return False


def _without_digests(content: bytes) -> str:
    """A record's captions and names."""
    record = {key: value for key, value in storage.parse_record(content).items() if key not in ("digests", "seal")}
    return json.dumps(record, ensure_ascii=False, sort_keys=True)
