"""Notebook parameters: what a user typed, turned into what the user meant.

A rule is a kind and some bounds, as in "number > 1" or "integers >= 2 <= 1e7". The kinds are number, integer, flag,
text, mapping and path; numbers, integers and texts are lists. A rule that starts with "optional" allows None.
"""

import ast
import itertools
import operator
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from momentlab.errors import ModelError, TooLarge, closest, unknown
from momentlab.files import numbers, storage
from momentlab.files.text import MAX_FILE_BYTES, plain_dashes, without_curly_quotes
from momentlab.files.yaml_json import ambiguous_comma, parse, unique

__all__ = ["check_parameters", "coerce", "existing_file", "kind_of", "parse", "rule_for", "unique"]

ITEM_KINDS = {"numbers": "number", "integers": "integer", "texts": "text"}
COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
BOUND_PATTERN = re.compile(r"(?:[,&]|and\b)?\s*(?P<sign>[<>]=?)\s*(?P<bound>[^\s<>,]+)")
FLAG_VALUES = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
EMPTY_VALUES = ("", "~", "null", "None")


def check_parameters(namespace: dict[str, Any], /, **rules: str) -> None:
    """Check a notebook's parameters, and put them back in their proper types.

    The command line reads the same rules from this call, without running it. A value that breaks its rule is a
    `ModelError` that names the parameter.

    Parameters
    ----------
    namespace : dict
        Where the parameters are, which in a notebook is ``globals()``. It is changed in place.
    **rules : str
        For each parameter, a kind and any bounds, as in ``"number > 1"`` or ``"integers >= 2 <= 1e7"``. The kinds are
        ``number``, ``integer``, ``flag``, ``text``, ``mapping`` and ``path``, and the lists ``numbers``, ``integers``
        and ``texts``. A rule that starts with ``optional`` allows None. A rule that cannot be read is an error, and a
        parameter with no rule is left as it is.

    Examples
    --------
    >>> from momentlab.parameters import check_parameters
    >>> given = {"R0": "3/2", "sizes": "100, 1e3"}
    >>> check_parameters(given, R0="number > 1", sizes="integers >= 2")
    >>> given
    {'R0': 1.5, 'sizes': [100, 1000]}
    """
    if unknown_names := _unknown_injected_names(namespace, rules):
        raise ModelError(unknown("parameter", unknown_names[0], rules))
    for name, rule in rules.items():
        if name not in namespace:
            raise ModelError(f"There is a rule for {name}, but no parameter of that name.")
        value = coerce(name, namespace[name], rule)
        if kind_of(rule) == "path" and value is not None:
            existing_file(name, value, Path.cwd())
        namespace[name] = value


def _unknown_injected_names(namespace: Mapping[str, Any], parameters: Iterable[str]) -> list[str]:
    """The names that plain papermill was given and the notebook does not have. papermill only logs them.

    A kernel cannot see a cell's tags, so we recognise papermill's cell by its form. It starts with "# Parameters",
    holds only assignments, and directly follows the cell that gives the last parameter its default. A user's own cell
    could look the same, so we also require that it sets a parameter, or a name that looks like a misspelt one.
    """
    if has_front_end() or os.environ.get("MOMENTLAB_HEADLESS") == "1":  # papermill's cell is absent or was checked
        return []
    known: set[str] = set()
    for source, next_source in itertools.pairwise(namespace.get("In", [])):
        known |= _assigned_names(source)
        if known and known >= set(parameters):
            has_papermills_form = re.fullmatch(r"# Parameters(\n(\w+ = |[ \])}])[^\n#]*)+\n*", next_source)
            assigned = _assigned_names(next_source) if has_papermills_form else set()
            accepted = known | {"out_dir"}
            is_injected = any(name in accepted or closest(name, parameters) for name in assigned)
            return sorted(assigned - accepted) if is_injected else []
    return []


def _assigned_names(source: str) -> set[str]:
    try:
        nodes = ast.walk(ast.parse(source))
    except SyntaxError:
        return set()
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def has_front_end() -> bool:
    """Whether the notebook is being run interactively. Only then may a cell ask for input: papermill forbids it."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel") or os.environ.get("MOMENTLAB_HEADLESS") == "1":
        return False
    return bool(shell.kernel.get_parent().get("content", {}).get("allow_stdin"))  # type: ignore[union-attr]


def existing_file(name: str, value: str, folder: Path) -> Path:
    """The file that a parameter names, relative to `folder`. It is marked so that no result replaces it."""
    path = folder / value
    if not path.is_file():
        raise ModelError(f"{name}: there is no file {path}.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise TooLarge(f"{name}: {path} is over {MAX_FILE_BYTES // 10**6} MB, which is the limit.")
    storage.mark_as_input(path)
    return path


def kind_of(rule: str) -> str:
    return re.split(r"\W", rule.strip().removeprefix("optional ").strip())[0]


def _bounds(name: str, rule: str) -> list[tuple[str, str]]:
    """Each comparison in a rule, with its bound. Any other text is reported, since it would check nothing."""
    kind = kind_of(rule)
    text = rule.partition(kind)[2].replace("≥", ">=").replace("≤", "<=")
    bounds = BOUND_PATTERN.findall(text)
    takes_bounds = ITEM_KINDS.get(kind, kind) in ("number", "integer")
    unread = BOUND_PATTERN.sub("", text).strip()
    if bounds and takes_bounds and re.fullmatch(r"[A-Za-z ]+", unread):  # such as a unit, in "number > 0 per day"
        warnings.warn(f"In the rule for {name}, {rule!r}, the words {unread!r} check nothing.", stacklevel=2)
    elif unread or (bounds and not takes_bounds):
        raise ModelError(
            f"The rule for {name}, {rule!r}, cannot be read. Write a kind, and for numbers any bounds, "
            "as in 'number > 0 <= 1'."
        )
    return bounds


def rule_for(default: Any) -> str:
    """The rule for a parameter whose notebook states none."""
    if isinstance(default, list | tuple) and default:
        kind, *other_kinds = set(map(rule_for, default))
        return "any" if other_kinds else {"number": "numbers", "text": "texts"}.get(kind, "any")
    return {bool: "flag", int: "number", float: "number", str: "text", dict: "mapping"}.get(type(default), "any")


def coerce(name: str, value: Any, rule: str, like: Any = None) -> Any:
    """The value that the rule calls for, or an error that names the parameter.

    `like` is the parameter's default. The value gets the same types, such as tuples, flags and integer keys.
    """
    kind = kind_of(rule)
    readers = {"flag": _flag, "text": _text, "path": _path}
    kinds = ["number", "integer", *ITEM_KINDS, *readers, "mapping", "any"]
    if kind not in kinds:
        raise ModelError(f"{name}: " + unknown("kind of rule", kind, kinds))
    bounds = _bounds(name, rule)
    if isinstance(value, str):
        value = without_curly_quotes(value)
    if value is None or (isinstance(value, str) and value.strip() in EMPTY_VALUES):
        return _empty_value(name, value, rule)
    if kind in ITEM_KINDS:
        item_rule = rule.removeprefix("optional ").replace(kind, ITEM_KINDS[kind])
        items = [coerce(name, item, item_rule) for item in _list_items(name, value, kind)]
        return tuple(items) if isinstance(like, tuple) else items
    if kind in ("number", "integer"):
        number = numbers.integer(name, value) if kind == "integer" else numbers.number(name, value)
        for sign, bound in bounds:
            if not COMPARISONS[sign](number, _bound(name, bound)):
                raise ModelError(f"{name} must be {sign} {bound}, not {value}.")
        return number
    if kind == "mapping":
        return _mapping(name, value, like)
    if kind == "any":
        is_structure = isinstance(value, str) and value.startswith(("[", "{"))
        return _coerce_like(name, _parse(name, value) if is_structure else value, like)
    return readers[kind](name, value)


def _bound(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return numbers.number(f"The bound in the rule for {name}", text)


def _empty_value(name: str, value: str | None, rule: str) -> Any:
    """What None, an empty text or a word such as null means under this rule."""
    kind = kind_of(rule)
    if rule.startswith("optional") or kind == "any":
        return None
    if kind == "mapping":
        return {}
    if kind == "text" and value is not None:
        return value
    raise ModelError(f"{name} needs a value.")


def _parse(name: str, text: str) -> Any:
    try:
        return parse(text)
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None


def _flag(name: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in FLAG_VALUES:
        raise ModelError(f"{name} must be true or false, not {value!r}.")
    return FLAG_VALUES[word]


def _text(name: str, value: Any) -> str:
    if isinstance(value, Mapping | list):
        raise ModelError(f"{name} must be text, not {value!r}. In YAML, put it in quotes.")
    return str(value)


def _path(name: str, value: Any) -> str:
    return os.path.expanduser(_text(name, value).strip())


def _mapping(name: str, value: Any, like: Any) -> dict[Any, Any]:
    mapping = _parse(name, value) if isinstance(value, str) else value
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{name} must map names to values, as in {{X: 5}}, not be {value!r}.")
    default = like if isinstance(like, Mapping) else {}
    entries = {}
    for key, item in mapping.items():
        key = _key(name, key, default)
        entries[key] = _coerce_like(f"{name}.{key}", item, default.get(key))
    return entries


def _key(name: str, written: Any, default: Mapping[Any, Any]) -> Any:
    """A key of a mapping. It is a number if it is written as one, and the default has such keys."""
    if not isinstance(written, str) or written in default:
        return written
    if re.match(r"-?\d", written):
        if any(isinstance(key, int | float) for key in default):
            return numbers.number(f"A key of {name}", written)
        # YAML reads {k: 0,5} as the key k with the value 0, and the key 5.
        raise ModelError(f"{name}: {written!r} is not a name. If a comma is meant as a decimal point, write a point.")
    outer, dot, _ = written.partition(".")
    if dot and isinstance(default.get(_key(name, outer, default)), Mapping):
        raise ModelError(
            f"{name}.{written} is an entry of an entry, and cannot be set alone. Give {name}.{outer} whole."
        )
    return written


def _coerce_like(name: str, value: Any, like: Any = None) -> Any:
    """Convert a value that has no rule. Wherever `like` has a mapping, a tuple or a flag, the value gets one too.

    Any other part becomes a number or a flag if it looks like one. Other text, such as a formula, stays text.
    """
    if isinstance(value, Mapping) or (isinstance(like, Mapping) and isinstance(value, str)):
        return _mapping(name, value, like)
    if isinstance(like, list | tuple) and like and isinstance(value, str | list) and value:
        # Items beyond the default's last are taken to be like that one.
        likes = itertools.chain(like, itertools.repeat(like[-1]))
        items = [
            _coerce_like(name, item, item_like) for item, item_like in zip(_list_items(name, value, "numbers"), likes)
        ]
        return type(like)(items)
    if isinstance(value, list):
        items = [_coerce_like(name, item) for item in value]
        return tuple(items) if isinstance(like, tuple) else items
    if not isinstance(value, str):
        return value
    value = without_curly_quotes(value)
    if isinstance(like, bool) or (value.lower() in ("true", "false") and not isinstance(like, str)):
        return _flag(name, value)
    return numbers.number(name, value) if numbers.looks_numeric(value) else value


def _list_items(name: str, value: Any, kind: str) -> list[Any]:
    """The items of a list. A single value is a list of one."""
    if isinstance(value, str):
        value = _split_list(name, value, kind)
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items = list(value) if is_list else [value]
    if not items:
        raise ModelError(f"{name} needs at least one value.")
    return items


def _split_list(name: str, value: str, kind: str) -> Any:
    """A list that was typed as one text: "[1, 2]", "(1, 2)", "1, 2" or "1; 2"."""
    text = value.strip()
    if text.startswith("["):
        return _parse(name, text)
    if kind == "texts":
        return [value]  # a transition may hold commas and round brackets
    if text.startswith("(") and text.endswith(")"):
        return _parse(name, f"[{text[1:-1]}]")
    # "1,5" may mean 1.5, unless whole numbers are expected. "0,5" is taken to be ambiguous even then.
    decimal = r"-?0,[0-9]+" if kind == "integers" else r"-?0,[0-9]+|-?[0-9]+,[0-9]*[1-9]"
    if ambiguous_comma(text) or re.fullmatch(decimal, plain_dashes(text)):
        raise ModelError(
            f"{name}: {text!r} is ambiguous. Write a list in brackets, as in [1, 5], and a number with a "
            "decimal point and no comma, as in 1.5 or 1000."
        )
    return re.split("[,;]", text)
