"""`momentlab copy`: the notebooks, the examples and the manual, in a folder where their links work."""

import posixpath
import re
from pathlib import Path

from momentlab.errors import ModelError
from momentlab.files import storage

_PACKAGE = Path(__file__).resolve().parents[1]
HOME = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]  # a wheel, or a checkout

# Markdown's two kinds, where they lead to a file: [words](path#place), and a line "[words]: path".
LINK = re.compile(r"\[(?P<words>[^\[\]\n]*)\]\((?P<path>[\w./-]+)(?P<place>#[\w-]*)?\)")
REFERENCE = re.compile(r"(?m)^\[(?P<words>[^\]\n]+)\]: \.\./.*\n")


def _places() -> dict[str, str]:
    """Where each file stands in a copy, by where it stands in the project. The notebooks come to the top."""
    paths = [*HOME.glob("notebooks/*.ipynb"), *HOME.glob("examples/**/*"), *HOME.glob("docs/*.md")]
    names = sorted(path.relative_to(HOME).as_posix() for path in paths if path.is_file())
    return {name: name.removeprefix("notebooks/") for name in names}


def as_copied(name: str) -> bytes:
    """A file of the project, with its links turned to fit a copy. A link to what is not copied becomes plain words."""
    content = (HOME / name).read_bytes()
    if not name.endswith((".ipynb", ".md")):
        return content
    places = _places()

    def turned(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link["path"]))
        if target in places:
            path = posixpath.relpath(places[target], posixpath.dirname(places[name]) or ".")
            return f"[{link['words']}]({path}{link['place'] or ''})"
        return link["words"] if link["path"].startswith("../") else link[0]

    text = LINK.sub(turned, content.decode())
    references = REFERENCE.findall(text)
    text = REFERENCE.sub("", text)
    for words in references:
        text = text.replace(f"[{words}]", words)
    return text.encode()


def copy(folder: Path) -> int:
    """Copy the files, unless that would replace a changed one. One that was cut short is moved aside."""
    files = {place: as_copied(name) for name, place in _places().items()}
    for place, content in files.items():
        target = folder / place
        if target.exists() and not content.startswith(target.read_bytes()):
            raise ModelError(f"{target} exists and differs, so nothing was copied. Choose another folder.")
    storage.replace_files(folder, files, own=())
    return len(files)
