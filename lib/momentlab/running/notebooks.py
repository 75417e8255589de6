"""Finding notebooks, and reading their parameters without running them."""

import ast
import json
import shutil
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ModelError, unknown
from ..parameters import coerce, kind_of, rule_for

_PACKAGE = Path(__file__).resolve().parents[1]
HOME = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]  # a wheel, or a checkout
GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "μ": "mu"}


class Notebook:
    """`defaults`, `meanings` and `rules` are by parameter. `out_dir` is not among them: the runner sets it."""

    def __init__(self, path: Path) -> None:
        self.path, self.stem = path.resolve(), path.stem
        try:
            self.text = path.read_text(encoding="utf-8-sig")
            cells = [(c["cell_type"], "".join(c["source"]), c["metadata"]) for c in json.loads(self.text)["cells"]]
        except (ValueError, LookupError, TypeError):
            raise ModelError(f"{path} is not a Jupyter notebook.") from None
        self.sources = [source for _, source, _ in cells]
        headings = [
            source.splitlines()[0][2:] for kind, source, _ in cells if kind == "markdown" and source[:2] == "# "
        ]
        self.title = headings[0] if headings else self.stem
        self.defaults: dict[str, Any] = {}
        self.meanings: dict[str, str] = {}
        self.rules: dict[str, str] = {}
        try:
            for kind, source, metadata in cells:
                if "parameters" in metadata.get("tags", []):
                    self._read_defaults(source)
                elif kind == "code" and "check_parameters(" in source:
                    self._read_rules(source)
        except (SyntaxError, ValueError) as error:
            raise ModelError(f"{path}: parameters and their rules must be plain literals ({error}).") from None
        self.writes = "out_dir" in self.defaults
        self.defaults.pop("out_dir", None)
        self.rules = {name: self.rules.get(name) or rule_for(value) for name, value in self.defaults.items()}

    def _read_defaults(self, source: str) -> None:
        lines = source.splitlines()
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
                name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
                self.defaults[name] = ast.literal_eval(node.value)
                after = lines[(node.end_lineno or 0) - 1].encode()[node.end_col_offset :].decode()
                above = lines[node.lineno - 2] if node.lineno > 1 and lines[node.lineno - 2].startswith("#") else ""
                self.meanings[name] = (after.strip() or above).lstrip("# ")

    def _read_rules(self, source: str) -> None:
        python = "\n".join(line for line in source.splitlines() if not line.startswith(("%", "!")))
        for node in ast.walk(ast.parse(python)):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("check_parameters"):
                self.rules |= {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}

    def name_of(self, written: str) -> str | None:
        """The parameter that a name stands for: α is alpha, and parameters.k is an entry of a mapping."""
        head, dot, entry = unicodedata.normalize("NFKC", written).strip().partition(".")
        for name in (head, head.translate(str.maketrans(GREEK))):
            if name in self.rules and (not dot or kind_of(self.rules[name]) == "mapping"):
                return name + dot + entry
        return None

    def known(self, written: str) -> str:
        if written == "out_dir":
            raise ModelError("out_dir is set by momentlab: choose the folder with --out.")
        if (name := self.name_of(written)) is None:
            raise ModelError(f"{self.stem}: {unknown('parameter', written, self.rules)}")
        return name

    def resolve(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every parameter's value, checked."""
        values = dict(self.defaults)
        for written in sorted(given, key=lambda written: "." in written):
            name, dot, entry = self.known(written).partition(".")
            value = coerce(name, {entry: given[written]} if dot else given[written], self.rules[name])
            values[name] = {**values[name], **value} if dot else value
        return values


def bundled() -> list[Notebook]:
    return [Notebook(path) for path in sorted((HOME / "notebooks").glob("*.ipynb"))]


def find(name: str) -> Notebook:
    """By path, stem or number."""
    if Path(name).is_file():
        return Notebook(Path(name))
    paths = {path.stem: path for path in sorted((HOME / "notebooks").glob("*.ipynb"))}
    for stem, path in paths.items():
        if name in (stem, path.name) or (name.isdecimal() and stem.startswith(f"{int(name):02}-")):
            return Notebook(path)
    raise ModelError(unknown("notebook", name, paths))


def copy(folder: Path) -> int:
    """Copy the notebooks and the example models, unless that would replace a changed file."""
    pairs = [(path, folder / path.name) for path in (HOME / "notebooks").glob("*.ipynb")]
    pairs += [(path, folder / "examples" / path.name) for path in (HOME / "examples").iterdir()]
    for source, target in pairs:
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise ModelError(f"{target} exists and differs, so nothing was copied. Choose another folder.")
    (folder / "examples").mkdir(parents=True, exist_ok=True)
    for source, target in pairs:
        if not target.exists():
            shutil.copyfile(source, target)
    return len(pairs)
