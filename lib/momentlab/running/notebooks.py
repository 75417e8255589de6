"""Finding notebooks, and reading their parameters without running them."""

import json
import sys
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from momentlab.errors import ModelError, unknown
from momentlab.files.spreadsheet import match_name
from momentlab.parameters import coerce, kind_of, rule_for, unique

from . import cells
from .copies import BUNDLE_ROOT, as_copied

GREEK_TO_NAMES = str.maketrans({"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "μ": "mu"})


class Notebook:
    """`defaults`, `meanings` and `rules` are by parameter. `out_dir` is not among them: the runner sets it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.stem = path.stem
        self.content = path.read_bytes()
        try:
            self.text = self.content.decode("utf-8-sig")
            self.cells = [_cell(stored) for stored in json.loads(self.text)["cells"]]
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise ModelError(f"{path} is not a Jupyter notebook.") from None
        self.sources = [cell.source for cell in self.cells]

        headings = [cell.source for cell in self.cells if not cell.is_code and cell.source.startswith("# ")]
        self.title = headings[0].splitlines()[0].removeprefix("# ") if headings else self.stem

        self.defaults: dict[str, Any] = {}
        self.meanings: dict[str, str] = {}
        self.reassigned: set[str] = set()  # the parameters that are given a default more than once
        stated_rules: dict[str, str] = {}
        for number, cell in enumerate(self.cells, 1):
            try:
                if cell.is_code and "parameters" in cell.tags:
                    for name, default, meaning in cells.defaults(cell.source):
                        if name in self.defaults:
                            self.reassigned.add(name)
                        self.defaults[name] = default
                        self.meanings[name] = meaning
                if cell.is_code and "check_parameters(" in cell.source:
                    stated_rules |= cells.rules(cell.source)
            except SyntaxError as error:
                raise ModelError(f"{path}: line {error.lineno} of cell {number} is not Python: {error.msg}.") from None
        self.writes = "out_dir" in self.defaults
        self.defaults.pop("out_dir", None)
        self.rules = {name: stated_rules.get(name) or rule_for(value) for name, value in self.defaults.items()}

    def name_of(self, written: str) -> str | None:
        """The parameter that a name stands for: α is alpha, and parameters.k is an entry of a mapping."""
        head, dot, entry = unicodedata.normalize("NFKC", written).strip().partition(".")
        for name in (head, head.translate(GREEK_TO_NAMES)):
            if name in self.rules and (not dot or kind_of(self.rules[name]) in ("mapping", "any")):
                return name + dot + entry
        return None

    def name_of_header(self, written: str) -> str | None:
        """The same for a spreadsheet's header, in any letter case. An entry keeps its case: n and N may both exist."""
        lower_case = written.lower().translate(GREEK_TO_NAMES)
        return self.name_of(written) or match_name(lower_case, self.rules)

    def require_name(self, written: str) -> str:
        """As `name_of`, but an unknown name is an error."""
        if written == "out_dir":
            raise ModelError("out_dir is set by momentlab: choose the folder with --out.")
        if (name := self.name_of(written)) is None:
            raise ModelError(f"{self.stem}: {unknown('parameter', written, self.rules)}")
        return name

    def with_parameter_names(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The same values, under the notebook's own names."""
        return unique((self.require_name(written), value) for written, value in given.items())

    def resolve(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every parameter's value, checked. A mapping is set first, and then any single entries of it."""
        values = dict(self.defaults)
        named = self.with_parameter_names(given)
        for name, value in named.items():
            if "." not in name:
                values[name] = coerce(name, value, self.rules[name], like=self.defaults[name])
        for dotted, value in named.items():
            if "." in dotted:
                name, _, entry = dotted.partition(".")
                if isinstance(values[name], cells.Computed):
                    raise ModelError(f"The default of {name} is computed, so give the whole mapping, not {dotted}.")
                if not isinstance(values[name], dict | None):
                    raise ModelError(f"{name} is not a mapping, so it has no entry {entry}.")
                entries = coerce(name, {entry: value}, self.rules[name], like=self.defaults[name])
                values[name] = (values[name] or {}) | entries
        return values


def _cell(stored: dict[str, Any]) -> cells.Cell:
    tags = stored["metadata"].get("tags", [])
    return cells.Cell("".join(stored["source"]), stored["cell_type"] == "code", tags, stored.get("outputs", []))


def _bundled_paths() -> list[Path]:
    return sorted((BUNDLE_ROOT / "notebooks").glob("*.ipynb"))


def bundled() -> list[Notebook]:
    return [Notebook(path) for path in _bundled_paths()]


def find_all() -> list[Notebook]:
    """The book's notebooks, each as `find` gives it."""
    return [find(path.stem) for path in _bundled_paths()]


def find(name: str) -> Notebook:
    """By path, stem or number. A copy in the working directory comes before the bundled notebook."""
    if Path(name).is_file():
        return Notebook(Path(name))
    if original := _bundled_path(name):
        return Notebook(_copy_here(original))
    if Path(f"{name}.ipynb").is_file():
        return Notebook(Path(f"{name}.ipynb"))
    raise ModelError(unknown("notebook", name, [path.stem for path in _bundled_paths()]))


def is_bundled(name: str) -> bool:
    """Whether `name` is the number or the stem of a bundled notebook, or the path of one."""
    if Path(name).is_file():
        return Path(name).resolve().parent == BUNDLE_ROOT / "notebooks"
    return _bundled_path(name) is not None


def _bundled_path(name: str) -> Path | None:
    for path in _bundled_paths():
        if name in (path.stem, path.name) or (name.isdecimal() and path.stem.startswith(f"{int(name):02}-")):
            return path
    return None


def _copy_here(original: Path) -> Path:
    """The user's copy of a bundled notebook, if there is one where `copy` or a clone puts it. Says which is used."""
    for path in (Path(original.name), Path("notebooks", original.name)):
        if path.is_file():
            if path.read_bytes() not in (original.read_bytes(), as_copied(f"notebooks/{original.name}")):
                print(f"Using your copy, {path}.", file=sys.stderr)
            return path
    number = original.name.partition("-")[0]
    for path in sorted(Path().glob(f"{number}-*.ipynb")):
        print(f"Using the bundled {original.name}. To use {path}, give its whole name.", file=sys.stderr)
    return original
