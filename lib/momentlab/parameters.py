"""Notebook parameters: what a user typed, turned into what the user meant.

A rule is a kind and some bounds, as in "number > 1" or "integers >= 2 <= 1e7". The kinds are number,
integer, flag, text and mapping; a plural is a list. A rule that starts with "optional" allows None.
"""

import ast
import json
import math
import operator
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import yaml

from .errors import ModelError, unknown

BOUNDS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"


class _Loader(yaml.BaseLoader):
    """Leaves every scalar a string, so that 010, 1e-3 and a species called NO are not guessed at."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        unique([(key.value, None) for key, _ in node.value if isinstance(key.value, str)])
        return super().construct_mapping(node, deep)


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"{repeated[0]} is given twice.")
    return dict(pairs)


def parse(text: str) -> Any:
    """JSON or YAML, with numbers left as they were written."""
    try:
        return json.loads(text, parse_float=str, parse_int=str, object_pairs_hook=unique)
    except (json.JSONDecodeError, RecursionError):
        pass
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ModelError(f"This is neither YAML nor JSON: {error}") from None


def kind_of(rule: str) -> str:
    return rule.removeprefix("optional ").split()[0]


def rule_for(default: Any) -> str:
    """The rule for a parameter whose notebook states none."""
    if isinstance(default, list | tuple) and default and rule_for(default[0]) in ("number", "text"):
        return rule_for(default[0]) + "s"
    return {bool: "flag", int: "number", float: "number", str: "text", dict: "mapping"}.get(type(default), "any")


def _number(name: str, value: Any) -> int | float:
    text = str(value).strip().replace("−", "-")
    if re.fullmatch(r"[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?", text):
        raise ModelError(f"{name}: {text!r} is ambiguous. Write one number, with a decimal point and no comma.")
    match = re.fullmatch(rf"({DECIMAL})(?:\s*/\s*({DECIMAL}))?", text)
    if not match or (match[2] and not Fraction(match[2])) or not math.isfinite(float(match[1])):
        raise ModelError(f"{name} must be a number, not {value!r}.")
    number = Fraction(match[1]) / Fraction(match[2] or 1)
    return int(number) if number.denominator == 1 and abs(number) < 10**30 else float(number)


def _items(name: str, value: Any, kind: str) -> list[Any]:
    if isinstance(value, str):
        text = value.strip()
        if text.startswith("[") or (text.startswith("(") and kind != "texts"):
            value = parse(f"[{text[1:-1]}]" if text.startswith("(") else text)
        elif kind != "texts":
            thousands = re.search(r"[0-9],0[0-9]", text)
            decimal = re.fullmatch(r"-?0,[0-9]+" if kind == "integers" else r"-?[0-9]+,[0-9]*[1-9]|-?0,[0-9]+", text)
            if thousands or decimal:
                raise ModelError(
                    f"{name}: {text!r} is ambiguous. Write a list in brackets, as in [1, 5], and a number with a "
                    "decimal point and no comma, as in 1.5 or 1000."
                )
            value = re.split("[,;]", text)
    items = list(value) if hasattr(value, "__iter__") and not isinstance(value, str | Mapping) else [value]
    if not items:
        raise ModelError(f"{name} needs at least one value.")
    return items


def _loose(name: str, value: Any) -> Any:
    """Numbers where they are numbers, and the rest as it is."""
    if isinstance(value, Mapping | list):
        return [_loose(name, v) for v in value] if isinstance(value, list) else coerce(name, value, "mapping")
    looks_numeric = isinstance(value, str) and re.fullmatch(rf"{DECIMAL}(/{DECIMAL})?|[0-9]+,[0-9]+", value.strip())
    return _number(name, value) if looks_numeric else value


def coerce(name: str, value: Any, rule: str) -> Any:
    """The value that the rule calls for, or an error that names the parameter."""
    kind = kind_of(rule)
    if value is None or (isinstance(value, str) and value.strip() in ("", "~", "null", "None")):
        if rule.startswith("optional") or kind == "any":
            return None
        if kind != "mapping" and not (kind == "text" and value is not None):
            raise ModelError(f"{name} needs a value.")
        value = {} if kind == "mapping" else value
    if kind in ("numbers", "integers", "texts"):
        return [
            coerce(name, item, rule.removeprefix("optional ").replace(kind, kind[:-1]))
            for item in _items(name, value, kind)
        ]
    if kind == "any":
        return _loose(name, parse(value) if isinstance(value, str) and value.startswith(("[", "{")) else value)
    if kind == "mapping":
        mapping = parse(value) if isinstance(value, str) else value
        if not isinstance(mapping, Mapping):
            raise ModelError(f"{name} must map names to values, as in {{X: 5}}, not be {value!r}.")
        for key in mapping:
            if str(key)[:1].isdigit():
                raise ModelError(
                    f"{name}: {key!r} is not a name. If a comma is meant as a decimal point, write a point."
                )
        return {str(key): _loose(f"{name}.{key}", item) for key, item in mapping.items()}
    if kind == "flag":
        if str(value).strip().lower() not in FLAGS:
            raise ModelError(f"{name} must be true or false, not {value!r}.")
        return FLAGS[str(value).strip().lower()]
    if kind == "text":
        if isinstance(value, Mapping | list):
            raise ModelError(f"{name} must be text, not {value!r}. In YAML, put it in quotes.")
        return str(value)
    number = _number(name, value)
    if kind == "integer":
        if abs(number - round(number)) > 1e-12 + 1e-15 * abs(number):
            raise ModelError(f"{name} must be a whole number, not {value}.")
        number = round(number)
    for sign, bound in re.findall(r"([<>]=?) (\S+)", rule):
        if not BOUNDS[sign](number, float(bound)):
            raise ModelError(f"{name} must be {sign} {bound}, not {value}.")
    return number


def check_parameters(namespace: dict[str, Any], /, **rules: str) -> None:
    """Check a notebook's parameters, and put them in `namespace` in their proper types.

    The command line reads the same rules from this call, without running it.
    """
    for cell in namespace.get("In", []):
        if cell.startswith("# Parameters\n"):  # the cell that papermill injects, and checks no name in
            for node in ast.walk(ast.parse(cell)):
                if (
                    isinstance(node, ast.Name)
                    and isinstance(node.ctx, ast.Store)
                    and node.id not in [*rules, "out_dir"]
                ):
                    raise ModelError(unknown("parameter", node.id, rules))
    for name, rule in rules.items():
        namespace[name] = coerce(name, namespace[name], rule)
