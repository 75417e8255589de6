"""What a notebook shows and writes: figures, tables, formulas and verdicts. Knows matplotlib and no method.

Read `report` first. It draws on `tables` and `pictures`, which make the files, on `claims`, which judges what a paper
says, and on `panels`, which gives a figure sliders.
"""

from momentlab.drawing.style import line

from .report import Report

__all__ = ["Report", "line"]
