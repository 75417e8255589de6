"""`momentlab copy`: the notebooks, the examples and the manual, in a folder where their links work."""

import posixpath
import re
from pathlib import Path

from momentlab.errors import ModelError
from momentlab.files import storage

_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLE_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]  # a wheel, or a checkout

# Markdown's two kinds, where they lead to a file: [words](path#anchor), and a line "[words]: path".
INLINE_LINK = re.compile(r"(?P<picture>!?)\[(?P<words>[^\[\]\n]*)\]\((?P<path>[\w./-]+)(?P<anchor>#[^)\s]*)?\)")
LINK_DEFINITION = re.compile(r"(?m)^\[(?P<words>[^\]\n]+)\]: \.\./.*\n")


def _destinations() -> dict[str, str]:
    """Where each file stands in a copy, by where it stands in the project. The notebooks come to the top."""
    paths = [*BUNDLE_ROOT.glob("notebooks/*.ipynb"), *BUNDLE_ROOT.glob("examples/**/*"), *BUNDLE_ROOT.glob("docs/*.md")]
    names = sorted(path.relative_to(BUNDLE_ROOT).as_posix() for path in paths if path.is_file())
    return {name: name.removeprefix("notebooks/") for name in names}


def as_copied(name: str) -> bytes:
    """A file of the project, with its links turned to fit a copy. A link to what is not copied becomes plain words."""
    content = (BUNDLE_ROOT / name).read_bytes()
    if not name.endswith((".ipynb", ".md")):
        return content
    destinations = _destinations()

    def rewritten(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link["path"]))
        if target in destinations:
            path = posixpath.relpath(destinations[target], posixpath.dirname(destinations[name]) or ".")
            return f"{link['picture']}[{link['words']}]({path}{link['anchor'] or ''})"
        return link["words"] if link["path"].startswith("../") else link[0]

    text = INLINE_LINK.sub(rewritten, content.decode())
    references = LINK_DEFINITION.findall(text)
    text = LINK_DEFINITION.sub("", text)
    for words in references:
        text = text.replace(f"[{words}]", words)
    return text.encode()


def copy(folder: Path) -> int:
    """Copy the files, unless that would replace a changed one. One that was cut short is moved aside."""
    files = {destination: as_copied(name) for name, destination in _destinations().items()}
    for destination, content in files.items():
        target = folder / destination
        if target.exists() and not content.startswith(target.read_bytes()):
            raise ModelError(f"{target} exists and differs, so nothing was copied. Choose another folder.")
    storage.replace_files(folder, files, own=())
    return len(files)
