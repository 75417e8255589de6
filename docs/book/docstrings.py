"""A Sphinx extension that sets the library's docstrings into the reference.

On GitHub, a name in one of the reference's tables links to the file that defines it. In the book it links to its
docstring, and the comment `<!-- docstrings -->` stands for the docstrings of the names in the table above.
"""

import inspect
import re
from functools import cached_property
from importlib import import_module
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.nodes import make_refnode

MARK = "<!-- docstrings -->"
HOME = re.compile(r"^\[`(\w+)`\]: \.\./lib/([\w/]+)\.py\n", re.MULTILINE)
ROW = re.compile(r"^\| \[`(\w+)`\]", re.MULTILINE)
PUBLIC_MODULES = ["momentlab", "momentlab.report", "momentlab.parameters"]


def public_module(name: str) -> str | None:
    """Where a user imports a name from. The class of a result has no such place."""
    return next((module for module in PUBLIC_MODULES if name in import_module(module).__all__), None)


def new_members(cls: type, shown: set[type]) -> list[str]:
    """The public methods and properties, but for those inherited from a class that the page has shown."""
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("momentlab") and owner not in shown]
    shown.update(owners)
    return [
        name
        for owner in owners
        for name, member in vars(owner).items()
        if (inspect.isfunction(member) or isinstance(member, property | cached_property))
        and not name.startswith("_")
        and not (inspect.getdoc(getattr(cls, name)) or "").startswith("Internal")
    ]


def directive(name: str, home: str, shown: set[type]) -> str:
    module = public_module(name) or home
    target = getattr(import_module(module), name)
    if not inspect.isclass(target):
        return f".. autofunction:: {module}.{name}"
    lines = [f".. {'autoexception' if issubclass(target, Exception) else 'autoclass'}:: {module}.{name}"]
    if members := new_members(target, shown):
        lines.append(f"   :members: {', '.join(members)}")
    return "\n".join(lines)


def expand(app: Sphinx, page: str, source: list[str]) -> None:
    if MARK not in source[0]:
        return
    homes = {name: path.replace("/", ".") for name, path in HOME.findall(source[0])}
    *parts, rest = HOME.sub("", source[0]).split(MARK)
    shown: set[type] = set()
    text = ""
    for part in parts:
        directives = "\n\n".join(directive(name, homes[name], shown) for name in ROW.findall(part))
        text += ROW.sub(r"| {py:obj}`\1`", part) + f"```{{eval-rst}}\n{directives}\n```"
    source[0] = text + rest


def without_constructor(app: Sphinx, kind: str, name: str, target: Any, *_: Any) -> tuple[str, None] | None:
    """A user never makes a result, so the arguments of its class are not shown."""
    return ("", None) if inspect.isclass(target) and not public_module(target.__name__) else None


def by_short_name(
    app: Sphinx, env: BuildEnvironment, link: pending_xref, words: nodes.Element
) -> nodes.reference | None:
    """A docstring says `Result` or `Equations.close`, whichever module those are in."""
    if link.get("refdomain") != "py":
        return None
    for name, entry in env.domains["py"].objects.items():
        inside = re.sub(r"^([a-z_]+\.)+", "", name)
        if inside == link["reftarget"]:
            return make_refnode(app.builder, link["refdoc"], entry.docname, entry.node_id, words, inside)
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", expand)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("missing-reference", by_short_name)
    return {"parallel_read_safe": True}
