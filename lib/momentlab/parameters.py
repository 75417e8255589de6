"""Notebook parameters: what a user typed, turned into what the user meant.

A rule is a kind and some bounds, as in "number > 1" or "integers >= 2 <= 1e7". The kinds are number, integer, flag,
text, mapping and path; numbers, integers and texts are lists. A rule that starts with "optional" allows None.
"""

import ast
import operator
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from momentlab.errors import ModelError, TooLarge, unknown
from momentlab.files import numbers, storage
from momentlab.files.text import LARGEST_FILE, plain_dashes, without_curly_quotes
from momentlab.files.yaml_json import doubtful_comma, parse, unique

__all__ = ["check_parameters", "coerce", "existing_file", "kind_of", "parse", "rule_for", "unique"]

LISTS = {"numbers": "number", "integers": "integer", "texts": "text"}
BOUNDS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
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
        and ``texts``. A rule that starts with ``optional`` allows None.

    Examples
    --------
    >>> from momentlab.parameters import check_parameters
    >>> given = {"R0": "3/2", "sizes": "100, 1e3"}
    >>> check_parameters(given, R0="number > 1", sizes="integers >= 2")
    >>> given
    {'R0': 1.5, 'sizes': [100, 1000]}
    """
    for name in _injected_names(namespace.get("In", [])):
        if name not in rules and name != "out_dir":
            raise ModelError(unknown("parameter", name, rules))
    for name, rule in rules.items():
        value = coerce(name, namespace[name], rule)
        if kind_of(rule) == "path" and value is not None:
            existing_file(name, value, Path.cwd())
        namespace[name] = value


def _injected_names(cells: Iterable[str]) -> list[str]:
    """The names set in the cell that papermill injects. It checks none of them itself."""
    trees = [ast.parse(cell) for cell in cells if cell.startswith("# Parameters\n")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]


def existing_file(name: str, value: str, folder: Path) -> Path:
    """The file that a parameter names, as seen from `folder`. No result will displace it."""
    path = folder / value
    if not path.is_file():
        raise ModelError(f"{name}: there is no file {path}.")
    if path.stat().st_size > LARGEST_FILE:
        raise TooLarge(f"{name}: {path} is over {LARGEST_FILE // 10**6} MB, which is the limit.")
    storage.protect(path)
    return path


def kind_of(rule: str) -> str:
    return rule.removeprefix("optional ").split()[0]


def rule_for(default: Any) -> str:
    """The rule for a parameter whose notebook states none."""
    if isinstance(default, list | tuple) and default:
        return {"number": "numbers", "text": "texts"}.get(rule_for(default[0]), "any")
    return {bool: "flag", int: "number", float: "number", str: "text", dict: "mapping"}.get(type(default), "any")


def coerce(name: str, value: Any, rule: str) -> Any:
    """The value that the rule calls for, or an error that names the parameter."""
    kind = kind_of(rule)
    if isinstance(value, str):
        value = without_curly_quotes(value)
    if value is None or (isinstance(value, str) and value.strip() in EMPTY_VALUES):
        return _nothing(name, value, rule)
    if kind in LISTS:
        item_rule = rule.removeprefix("optional ").replace(kind, LISTS[kind])
        return [coerce(name, item, item_rule) for item in _items(name, value, kind)]
    if kind in ("number", "integer"):
        number = numbers.integer(name, value) if kind == "integer" else numbers.number(name, value)
        for sign, bound in re.findall(r"([<>]=?) (\S+)", rule):
            if not BOUNDS[sign](number, float(bound)):
                raise ModelError(f"{name} must be {sign} {bound}, not {value}.")
        return number
    readers = {"flag": _flag, "text": _text, "path": _path, "mapping": _mapping, "any": _anything}
    if kind not in readers:
        raise ModelError(f"{name}: " + unknown("kind of rule", kind, ["number", "integer", *LISTS, *readers]))
    return readers[kind](name, value)


def _nothing(name: str, value: str | None, rule: str) -> Any:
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
    if word not in FLAGS:
        raise ModelError(f"{name} must be true or false, not {value!r}.")
    return FLAGS[word]


def _text(name: str, value: Any) -> str:
    if isinstance(value, Mapping | list):
        raise ModelError(f"{name} must be text, not {value!r}. In YAML, put it in quotes.")
    return str(value)


def _path(name: str, value: Any) -> str:
    return os.path.expanduser(_text(name, value).strip())


def _mapping(name: str, value: Any) -> dict[str, Any]:
    mapping = _parse(name, value) if isinstance(value, str) else value
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{name} must map names to values, as in {{X: 5}}, not be {value!r}.")
    for key in mapping:
        if str(key)[:1].isdigit():  # YAML reads {k: 0,5} as k = 0, and a name 5
            raise ModelError(f"{name}: {key!r} is not a name. If a comma is meant as a decimal point, write a point.")
    return {str(key): _entry(f"{name}.{key}", item) for key, item in mapping.items()}


def _anything(name: str, value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("[", "{")):
        value = _parse(name, value)
    return _entry(name, value)


def _entry(name: str, value: Any) -> Any:
    """A value with no rule of its own: a number if it looks like one. Other text, such as a formula, stays text."""
    if isinstance(value, Mapping):
        return _mapping(name, value)
    if isinstance(value, list):
        return [_entry(name, item) for item in value]
    if not isinstance(value, str):
        return value
    value = without_curly_quotes(value)
    return numbers.number(name, value) if numbers.looks_numeric(value) else value


def _items(name: str, value: Any, kind: str) -> list[Any]:
    """The items of a list. A single value is a list of one."""
    if isinstance(value, str):
        value = _split(name, value, kind)
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items = list(value) if is_list else [value]
    if not items:
        raise ModelError(f"{name} needs at least one value.")
    return items


def _split(name: str, value: str, kind: str) -> Any:
    """A list that was typed as one text: "[1, 2]", "(1, 2)", "1, 2" or "1; 2"."""
    text = value.strip()
    if text.startswith("["):
        return _parse(name, text)
    if kind == "texts":
        return [value]  # a transition may hold commas and round brackets
    if text.startswith("(") and text.endswith(")"):
        return _parse(name, f"[{text[1:-1]}]")
    # 1,5 may be a number, but hardly a whole one. Nobody starts a list of whole numbers as 0,5.
    decimal = r"-?0,[0-9]+" if kind == "integers" else r"-?0,[0-9]+|-?[0-9]+,[0-9]*[1-9]"
    if doubtful_comma(text) or re.fullmatch(decimal, plain_dashes(text)):
        raise ModelError(
            f"{name}: {text!r} is ambiguous. Write a list in brackets, as in [1, 5], and a number with a "
            "decimal point and no comma, as in 1.5 or 1000."
        )
    return re.split("[,;]", text)
