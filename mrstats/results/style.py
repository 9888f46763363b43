"""The look that all plots share."""

from mrstats._style import COLOURS, LINES, MARKERS, axes, look, text

__all__ = ["COLOURS", "LINES", "MARKERS", "axes", "look", "text"]
