import nbformat
from commands import ROOT, claims, column
from tolerances import approx

STORED = ROOT / "figures" / "09-from-scratch"


def test_09_finds_the_cumulants_without_the_library():
    assert column(STORED / "quasi-stationary.csv", "ours") == approx([48.930, 52.334, -58.207, 95.071], abs=6e-4)
    assert column(STORED / "closure.csv", "ours") == approx([12.5 * (3 + 0.84**0.5)], abs=1e-4)
    assert claims(STORED) == []


def test_09_folds_only_its_drawing():
    cells = nbformat.read(ROOT / "notebooks" / f"{STORED.name}.ipynb", 4).cells
    folded = [cell.source for cell in cells if "hide-input" in cell.metadata.get("tags", [])]
    assert folded and all(source.startswith("# The drawing") for source in folded)
