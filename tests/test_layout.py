"""Imports point down, the families of methods stand apart, and what is imported is declared."""

import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from importlib.util import resolve_name

import pytest
from commands import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PACKAGE = ROOT / "lib/momentlab"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
FAMILIES = [f"methods.{path.parent.name}" for path in PACKAGE.glob("methods/*/__init__.py")]
FAMILIES.remove("methods.common")
FAMILIES.remove("methods.projection")
MAX_STATEMENTS = 12_858
SHARED = {"errors", "limits", "files", "parameters"}
MATHEMATICS = {"errors", "limits", "core", "typeset", "drawing"}
MAY_IMPORT = {
    "typeset": set(),
    "files": {"errors"},
    "drawing": {"errors"},
    "core": MATHEMATICS | {"files"},
    "sbml": MATHEMATICS | {"files"},
    "methods.common": MATHEMATICS,
    "methods.projection": MATHEMATICS | {"methods.common"},
    **dict.fromkeys(FAMILIES, MATHEMATICS | {"methods.common", "methods.projection"}),
    "fitting": MATHEMATICS | {"files", "methods.master_equation"},
    "report": SHARED | {"core", "typeset", "drawing"},
    "comparison": MATHEMATICS | {"files", "report", "methods.common", *FAMILIES},
    "running": SHARED,
}


def imports(folder):
    """The full name of everything that the files under a folder import."""
    for path, tree in TREES.items():
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        for node in ast.walk(tree) if folder in path.parents else []:
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def layer_of(name):
    parts = name.split(".")
    return ".".join(parts[1:3]) if parts[1] == "methods" else parts[1]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    names = set(imports(PACKAGE / layer.replace(".", "/")))
    assert names and {layer_of(name) for name in names if name.startswith("momentlab.")} <= {layer, *MAY_IMPORT[layer]}
    outside = {name.split(".")[0] for name in names}
    assert layer == "running" or "papermill" not in outside
    assert layer != "running" or not {"numpy", "sympy", "matplotlib"} & outside


def test_every_folder_has_its_place_and_says_what_it_does():
    folders = {path.parent for path in TREES} - {PACKAGE, PACKAGE / "methods"}
    assert {layer_of(".".join(folder.relative_to(PACKAGE.parent).parts)) for folder in folders} == set(MAY_IMPORT)
    assert all(ast.get_docstring(TREES[folder / "__init__.py"]) for folder in folders)


def test_the_library_stays_small():
    """Growth must be a decision. Comments, docstrings and line breaks are not counted, so cutting them is no help."""
    statements = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.stmt)]
    assert sum(not isinstance(getattr(node, "value", None), ast.Constant) for node in statements) <= MAX_STATEMENTS


def test_no_module_touches_anothers_private_members():
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        others = {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()")
        }
        # These are Jupyter's, NamedTuple's, SymPy's and mpmath's.
        libraries = {"_repr_mimebundle_", "_fields", "_replace", "_prec", "_mpf_"}
        assert {name for name in others - own - libraries if name[0] == "_" and name[:2] != "__"} == set(), path
    assert [name for name in imports(PACKAGE) if "._" in name.replace(".__", "")] == []


def test_what_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *sum(project["optional-dependencies"].values(), [])]
    declared = {canonicalize_name(Requirement(need).name) for need in needs}
    homes = packages_distributions()
    outside = {name.split(".")[0] for name in imports(PACKAGE)} - {"momentlab", *sys.stdlib_module_names}
    assert [name for name in outside if not declared & set(map(canonicalize_name, homes[name]))] == []


@pytest.mark.slow
def test_the_papers_methods_load_nothing_for_sbml_or_fitting():
    script = "import sys, momentlab as ml, momentlab.report; ml.compare, ml.PatchModel; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numba" in loaded and not {"libsbml", "momentlab.sbml", "momentlab.fitting"} & set(loaded)
