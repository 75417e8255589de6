"""Every notebook through papermill: at its defaults against what is stored, and elsewhere against the mathematics."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import ROOT, in_process
from notebook_runs import keep_only, outputs

from momentlab.running import agreement, notebooks

STEMS = [notebook.stem for notebook in notebooks.bundled()]


@pytest.mark.parametrize("stem", STEMS)
@pytest.mark.slow
def test_at_its_defaults_a_notebook_gives_what_is_stored(stem, tmp_path):
    in_process("run", stem, cwd=tmp_path)
    fresh, stored = tmp_path / "figures" / stem, ROOT / "figures" / stem
    assert agreement.changed_files(report(fresh), report(stored)) == [], "stale: run `make notebooks`"
    assert outputs(fresh / f"{stem}.ipynb")
    executed, kept = (folder.joinpath(f"{stem}.ipynb").read_bytes() for folder in (fresh, ROOT / "notebooks"))
    assert agreement.same_outputs(executed, kept), "a stored output is stale: run `make notebooks`"


def report(folder):
    names = ["report.json", *json.loads((folder / "report.json").read_bytes())["files"]]
    return {name: (folder / name).read_bytes() for name in names}


@pytest.mark.parametrize(
    "values, words",
    [(["R0", "1"], "R0 must be > 1"), (["alpah1", "1"], "Did you mean 'alpha1'"), (["N_values", "100,200"], None)],
)
@pytest.mark.slow
def test_plain_papermill_gets_the_same_checks(tmp_path, tmp_path_factory, values, words):
    path = Path(shutil.copy(ROOT / "notebooks/02-logistic-cumulants.ipynb", tmp_path_factory.mktemp("source")))
    keep_only(path, '"table-1"')
    command = [sys.executable, "-m", "papermill", path, "done.ipynb", "-p", *values]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == bool(words) and (words or "") in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["done.ipynb"]
