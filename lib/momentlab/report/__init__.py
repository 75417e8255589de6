"""Figures, tables and verdicts. Knows matplotlib and no method."""

from .report import Report
from .style import line

__all__ = ["Report", "line"]
