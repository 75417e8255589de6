"""Which cells must run to make one figure or table?

Reading a notebook's code cannot settle that, since any cell may change a value or a setting in place. So cells are
skipped only in the bundled notebooks. For these, `tools/record_slices.py` has recorded each item's *slice*: a set of
cells that was run, and gave the same files as the whole notebook.
"""

import json
import re
from collections.abc import Collection

from momentlab.files import storage

from . import cells
from .copies import BUNDLE_ROOT
from .notebooks import Notebook

# By the digest of a notebook's code and then by an item's name, the positions of its slice among the code cells.
RECORD = BUNDLE_ROOT / "notebooks" / "slices.json"
ONLY_FINISHES = re.compile(r"(#.*\n)*\w+\.finish\(\)\s*")  # a cell that does nothing but write a report's files


def code_cells(notebook: Notebook) -> list[int]:
    """The indices of the cells that hold any code."""
    return [index for index, cell in enumerate(notebook.cells) if cell.is_code and cell.source.strip()]


def code_digest(notebook: Notebook) -> str:
    """The same for two notebooks that differ only in their prose, their outputs and their parameters' values."""
    code = [notebook.cells[index] for index in code_cells(notebook)]
    texts = [cells.without_values(cell.source) if "parameters" in cell.tags else cell.source for cell in code]
    return storage.digest(storage.json_bytes(texts))


def cells_to_run(notebook: Notebook, name: str, made_in: Collection[int]) -> frozenset[int] | None:
    """The indices of the cells to run for the item that is made in the given cells. None stands for all of them."""
    code = code_cells(notebook)
    slices = json.loads(RECORD.read_bytes()).get(code_digest(notebook), {})
    if name in slices:
        return frozenset(code[position] for position in slices[name])
    if not made_in:
        return None
    for index in code:
        if index > max(made_in) and ONLY_FINISHES.fullmatch(notebook.cells[index].source):
            return frozenset([*range(max(made_in) + 1), index])
    return None
