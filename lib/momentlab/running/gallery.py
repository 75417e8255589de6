"""`momentlab run`: a folder for each notebook, and a gallery over them."""

import json
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from .. import storage, text
from .execute import Job, Outcome
from .pools import run_all

VERDICTS = ("reproduced", "differs", "undetermined")


def run(jobs: Sequence[Job], out: Path, workers: int | None, store: bool) -> int:
    """A notebook that fails leaves its folder as it was. With `store`, each notebook takes its new outputs."""
    storage.check_readme(out)
    for job in jobs:
        storage.check_readme(out / job.notebook.stem)

    def keep(job: Job, outcome: Outcome) -> None:
        if not outcome.error:
            storage.write_report(out / job.notebook.stem, outcome.files)
            storage.write_files(out, {"README.md": gallery(out).encode()})
            if store:
                path = job.notebook.path
                storage.write_files(path.parent, {path.name: outcome.files[f"{path.stem}.ipynb"]})

    # The largest notebooks, which are the slowest, go first, so that no core idles at the end.
    failures = run_all(sorted(jobs, key=lambda job: -len(job.notebook.text)), workers, None, keep)
    for job in jobs:
        if all(job is not failed for failed, _ in failures):
            claims = _claims(out / job.notebook.stem)
            score = ", ".join(f"{n} {verdict}" for verdict, n in zip(VERDICTS, _score(claims)))
            print(f"{job.notebook.stem:28} {score if claims else 'done'}")
    if len(failures) < len(jobs):
        print(f"Gallery: {out / 'README.md'}")
    for job, outcome in failures:
        print(f"\n{job.notebook.stem} failed: {outcome.error}", file=sys.stderr)
        if outcome.files:
            storage.write_files(folder := Path(tempfile.mkdtemp(prefix="momentlab-failed-")), outcome.files)
            print(f"The notebook, as far as it ran, is in {folder}", file=sys.stderr)
    return int(bool(failures))


def _claims(folder: Path) -> list[dict[str, Any]]:
    path = folder / "claims.json"
    return json.loads(path.read_bytes()) if path.exists() else []


def _score(claims: list[dict[str, Any]]) -> list[int]:
    counts = Counter(claim["verdict"] for claim in claims)
    return [counts[verdict] for verdict in VERDICTS]


def gallery(out: Path) -> str:
    """Markdown for every report in the folder, from this run or an earlier one."""
    scores, exceptions, sections, everything = [["Notebook", *map(str.capitalize, VERDICTS)]], [], [], []
    for path in sorted(out.glob("*/report.json")):
        if not (record := storage.read_record(path)):
            continue
        stem, title, claims = quote(path.parent.name), text.markdown(record["title"]), _claims(path.parent)
        everything += claims
        scores += [[f"[{title}]({stem}/README.md)", *map(str, _score(claims))]] if claims else []
        doubted = [
            f"- **{text.markdown(c['where'])}** ({c['verdict']}). {text.markdown(c['note'])}"
            for c in claims
            if c["verdict"] != "reproduced"
        ]
        exceptions += [f"### {title}", "\n".join(doubted)] if doubted else []
        sections += [f"## {title}", f"[The whole report]({stem}/README.md), with its tables."]
        for item in sorted(record["items"], key=lambda item: item["kind"]):
            name, caption = item["name"], text.markdown(item["caption"])
            if item["kind"] == "figure":
                sections.append(f"![{name}]({stem}/{name}.png)\n\n**{name}** ([PDF]({stem}/{name}.pdf)). {caption}")
            else:
                sections.append(f"**{name}** ([CSV]({stem}/{name}.csv), [LaTeX]({stem}/{name}.tex)). {caption}")
    parts = ["# Gallery"]
    if everything:
        scores.append(["**All**", *(f"**{n}**" for n in _score(everything))])
        parts += ["## Score", text.markdown_table(scores, [False, True, True, True])]
    parts += ["## What differs from the papers", *exceptions] if exceptions else []
    return "\n\n".join([*parts, *sections, storage.GENERATED]) + "\n"
