"""What a notebook's cells say of its parameters, read without running them, and the cell that sets other values."""

import ast
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

INJECTED_TAG = "injected-parameters"  # papermill's tag for the cell that it adds
# What a default may be made of, to be known without a kernel: literals, and arithmetic on them.
LITERAL_NODES = (
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.Dict,
    ast.BinOp,
    ast.UnaryOp,
    ast.operator,
    ast.unaryop,
    ast.Load,
)


class Cell(NamedTuple):
    """A notebook's cell, with the outputs that are stored in the file."""

    source: str
    is_code: bool
    tags: list[str]
    outputs: list[dict[str, Any]]


class Computed(str):
    """A default that only the kernel can work out, such as np.linspace(0, 1). It is listed and recorded as its code."""


def syntax_tree(source: str) -> ast.Module:
    """A cell's Python, with a blank statement in place of each of IPython's own commands."""
    try:
        return ast.parse(source)
    except SyntaxError:
        return ast.parse(re.sub(r"(?m)^([ \t]*)[%!].*", r"\1pass", source))


def defaults(source: str) -> Iterator[tuple[str, Any, str]]:
    """The name, the value and the comment of each parameter that a cell assigns."""
    for statement in syntax_tree(source).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            for target in statement.targets if isinstance(statement, ast.Assign) else [statement.target]:
                for name, value in _assigned(target, statement.value):
                    yield name, _value(value), _comment(statement, source.splitlines())


def _assigned(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    if isinstance(target, ast.Name):
        yield target.id, value
    elif isinstance(target, ast.Tuple):
        for index, part in enumerate(target.elts):
            if isinstance(value, ast.Tuple | ast.List) and len(value.elts) == len(target.elts):
                yield from _assigned(part, value.elts[index])
            else:
                yield from _assigned(part, ast.Subscript(value, ast.Constant(index)))


def _value(node: ast.expr) -> Any:
    code = ast.unparse(node)
    if not all(isinstance(part, LITERAL_NODES) for part in ast.walk(node)):
        return Computed(code)
    try:
        value = eval(code, {"__builtins__": {}})  # it holds no name and no call
        json.dumps(value, allow_nan=False)  # a run's record must be able to hold it
    except (ArithmeticError, TypeError, ValueError):
        return Computed(code)
    return value


def _comment(node: ast.stmt, lines: list[str]) -> str:
    """The comment after a statement, or failing that the one on the line above it."""
    last_line = lines[(node.end_lineno or node.lineno) - 1]
    after = last_line.encode()[node.end_col_offset :].decode().strip()  # ast counts columns in bytes
    above = lines[node.lineno - 2] if node.lineno > 1 else ""
    if not after and above.startswith("#"):
        return above.lstrip("# ")
    return after.lstrip("# ")


def without_values(source: str) -> str:
    """A cell of defaults, without its comments and with `...` in place of each value that is a literal."""
    tree = syntax_tree(source)
    for statement in tree.body:
        if isinstance(statement, ast.Assign) and not isinstance(_value(statement.value), Computed):
            statement.value = ast.Constant(...)
    return ast.unparse(tree)


def rules(source: str) -> dict[str, str]:
    """The rules in a cell's calls to check_parameters. One that is not plain text is left for the kernel to apply."""
    found: dict[str, Any] = {}
    for node in ast.walk(syntax_tree(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("check_parameters"):
            found |= {keyword.arg: _value(keyword.value) for keyword in node.keywords if keyword.arg}
    return {name: rule for name, rule in found.items() if type(rule) is str}


def overrides(source: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """What to assign after a cell of defaults: its parameters that are in `values`, and those computed from them.

    After `a = 1` and `b = 2 * a`, a new value of `a` must reach `b`, as it would if it were typed into the cell.
    """
    found = {}
    for name, default, _ in defaults(source):
        if name in values:
            found[name] = values[name]
        elif isinstance(default, Computed):
            read = {node.id for node in ast.walk(ast.parse(default)) if isinstance(node, ast.Name)}
            if name not in read and not read.isdisjoint(found):
                found[name] = default
    return found


def assignments(values: Mapping[str, Any]) -> str:
    """The source of a cell that sets these values. papermill's own would turn a tuple or an integer key into text."""
    return "# Parameters\n" + "".join(f"{name} = {_literal(value)}\n" for name, value in values.items())


def _literal(value: Any) -> str:
    if isinstance(value, Computed):
        return value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return repr(value)
