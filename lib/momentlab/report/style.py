"""The style of figures, under the name that it had in version 0.1.0, for programs that import it from here."""

from momentlab.drawing.style import METHODS, SHEET, line

__all__ = ["METHODS", "SHEET", "line"]
