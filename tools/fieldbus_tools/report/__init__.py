"""What our reports share: a self-contained HTML page, SVG plots, and text that stays text in a CSV file."""

from fieldbus_tools.report.cells import as_text
from fieldbus_tools.report.page import render
from fieldbus_tools.report.plots import Curve, Mark, plot, timeline

__all__ = ["Curve", "Mark", "as_text", "plot", "render", "timeline"]
