"""How far a change in the coefficients moves the estimates.

Coefficients depend on reference levels and on units, and the values in the cells of a design do not. So every test of
whether a likelihood is flat, or an estimate is near an edge, is made on the cells. The *natural unit* is 1 on the logit
scale of a probability near one half. For a rate it is that of a whole interval, whatever the unit of time.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.links import Link
from mrstats.design.terms.encoding import Encoding
from mrstats.estimate.fitting.curvature import FLAT, NOISE, eigh

EDGE = 1e-3  # a probability this near 0 or 1 is on a boundary, if the likelihood is also flat there
INSIDE = 0.05  # and this far from them, its link is steep enough for a search to tell which way to go
# The same two for a value that is no probability, in natural units from its start.
EDGE_DISTANCE = 5.0
INSIDE_DISTANCE = 3.0
RIDGE = 1e-13  # of a matrix's largest entry: rounding error, added so that it can be inverted
# A flat direction that moves a cell at an edge by this share of its largest move is named after that cell.
EDGE_SHARE = 0.03
SLOPING = (1e-6, 1 - 1e-12)  # the probabilities beyond which a link's slope is lost to rounding


class Marks(NamedTuple):
    """One design's cells in natural units: a row for the level of each cell, then rows for the slopes in them."""

    rows: Array  # (n_rows, size)
    unit: float  # the natural unit, in working coefficients
    root: Array
    inside: Array  # (2, n_rows): the range in which each row is well inside
    edges: Array  # (2, n_rows): and the range beyond which it is at an edge
    periods: tuple[float, float]  # the shortest and the longest time for which a rate applies


class Axes(NamedTuple):
    """A basis of flat directions in which each moves a cell of its own by 1, and the others' cells not at all."""

    directions: Array  # (size, k)
    at_edge: Array  # (k,): whether that cell is at an edge
    way_in: Array  # (k,): the move that brings it well inside; 0 unless it is at an edge
    ways_out: Array  # (2, k): the moves that take it to its lower and its upper edge, unless it is there


class Ruler:
    """The cells of all of a model's designs.

    Attributes
    ----------
    units : ndarray, shape (size,)
        The natural unit of each working coefficient.
    root : ndarray, shape (size, size)
        Orthonormal directions. Each moves the cells by about one natural unit, or by less where so many animals
        share them that the error of a numerical derivative would otherwise pass for information.
    periods : ndarray, shape (size, 2)
        For each coefficient, the least and the greatest power to which its parameter is raised.
    """

    def __init__(self, coefficients: Coefficients) -> None:
        size = coefficients.size
        self.units = np.ones(size)
        self.root = np.zeros((size, size))
        self.periods = np.ones((size, 2))
        self._parts = []
        for name, design in coefficients.designs.items():
            if design.size:
                where = coefficients.slices[name]
                marks = _marks_of(design)
                self.units[where] = marks.unit
                self.root[where, where] = marks.root
                self.periods[where] = marks.periods
                self._parts.append((where, marks))
        self._inside = np.hstack([np.zeros((2, 0)), *(marks.inside for _, marks in self._parts)])
        self._edges = np.hstack([np.zeros((2, 0)), *(marks.edges for _, marks in self._parts)])

    def cells(self, theta: Array) -> Array:
        """Return the position of every cell, for a vector of coefficients or for each column of a matrix."""
        return np.concatenate([theta[:0], *(marks.rows @ theta[where] for where, marks in self._parts)])

    def at_edge(self, theta: Array) -> Array:
        """Return whether each cell is at an edge of its range, or far on its way to infinity."""
        low, high = self._edges
        position = self.cells(theta)
        return (position < low) | (position > high)

    def axes(self, flat: Array, theta: Array) -> Axes:
        """Return the span of the columns of `flat` as `Axes`; as it is, if no cell is at an edge."""
        k = flat.shape[1]
        at_edge = self.at_edge(theta) if k else np.zeros(0, bool)
        if not at_edge.any():
            return Axes(flat, np.zeros(k, bool), np.zeros(k), np.zeros((2, k)))
        moves = self.cells(flat)
        preferred = moves.T * np.where(at_edge, 1.0, EDGE_SHARE)
        chosen = lapack.dgeqp3(preferred)[1][:k] - 1  # the pivots of a QR decomposition
        position = self.cells(theta)[chosen]
        low, high = self._inside[:, chosen]
        way_in = np.where(at_edge[chosen], np.clip(position, low, high) - position, 0.0)
        directions = np.linalg.lstsq(moves[chosen].T, flat.T, rcond=None)[0].T
        lowest, highest = self._edges[:, chosen]
        ways_out = np.array([np.minimum(lowest - position, 0.0), np.maximum(highest - position, 0.0)])
        return Axes(directions, at_edge[chosen], way_in, ways_out)

    def leans(self, jacobian: Array, directions: Array, tolerance: float) -> Array:
        """Return whether more than `tolerance` of each row's length lies along orthonormal `directions`."""
        if not directions.size:
            return np.zeros(len(jacobian), bool)
        along = np.linalg.norm(jacobian @ directions, axis=1)
        return np.asarray(along > tolerance * np.linalg.norm(jacobian @ self.root, axis=1))

    def orthonormal(self, directions: Array) -> Array:
        """Return a basis of the same span that is orthonormal in the sense of `root`."""
        if not directions.size:
            return directions
        return self.root @ np.linalg.qr(np.linalg.solve(self.root, directions))[0]


# A search uses each design in many models, and a bootstrap each set of coefficients in many fits.
_MARKS: WeakKeyDictionary[Design, Marks] = WeakKeyDictionary()
_RULERS: WeakKeyDictionary[Coefficients, Ruler] = WeakKeyDictionary()
# A search also puts one formula on several layouts of the data, which as a rule have the same distinct cells.
_LATEST: WeakKeyDictionary[Encoding, tuple[object, Marks]] = WeakKeyDictionary()


def ruler_of(coefficients: Coefficients) -> Ruler:
    """Return the ruler of a model's coefficients."""
    if coefficients not in _RULERS:
        _RULERS[coefficients] = Ruler(coefficients)
    return _RULERS[coefficients]


def _marks_of(design: Design) -> Marks:
    if design not in _MARKS:
        _MARKS[design] = _shared_marks(design) if design.columns.width == 1 else _measure(design)
    return _MARKS[design]


def _shared_marks(design: Design) -> Marks:
    """Return the marks of a design with no continuous covariate: the latest of its encoding, if they fit exactly."""
    basis = design.basis
    arrays = (*design.entries, design.gram, design.start, basis.kept, design.cells.power)
    inputs = (design.link, design.n_cells, basis.unit, [None if array is None else array.tobytes() for array in arrays])
    latest = _LATEST.get(basis.encoding)
    if latest is None or latest[0] != inputs:
        latest = _LATEST[basis.encoding] = (inputs, _measure(design))
    return latest[1]


def _measure(design: Design) -> Marks:
    power = design.cells.power
    period = 1.0 if power is None else float(power.mean())
    unit = _natural_unit(design.link, period)
    rows = _cell_rows(design) / (unit * design.basis.unit)

    start = rows @ design.start
    inside = start + np.array([[-INSIDE_DISTANCE], [INSIDE_DISTANCE]])
    edges = start + np.array([[-EDGE_DISTANCE], [EDGE_DISTANCE]])
    if design.link.high == 1:
        level = slice(design.n_cells)
        limits = design.link(np.array([EDGE, 1 - EDGE, INSIDE, 1 - INSIDE]) ** (1 / period)) / unit
        edges[:, level] = limits[:2, None]
        inside[0, level] = np.minimum(limits[2], start[level])
        inside[1, level] = np.maximum(limits[3], start[level])
    periods = (1.0, 1.0) if power is None else (float(power.min()), float(power.max()))
    return Marks(rows, unit, _root(design, rows, unit), inside, edges, periods)


def _cell_rows(design: Design) -> Array:
    """Return the working columns for the average animal of each cell, and then for a step of one SD away from it."""
    n_cells = design.n_cells
    width = design.columns.width
    entry, coefficient, weight = design.entries
    table = np.zeros((n_cells * width, design.size))
    table[entry, coefficient] = weight
    if width == 1:
        return table
    by_cell = table.reshape(n_cells, width, design.size)
    moments = design.columns.moments(design.cells.units.weights)
    moments = moments / moments[:, :1, :1]
    means = moments[:, :1]
    variances, axes = np.linalg.eigh(moments - means * means.transpose(0, 2, 1))
    varies = variances > RIDGE * moments.max(axis=(1, 2))[:, None]
    steps = (axes.transpose(0, 2, 1) @ by_cell)[varies] * np.sqrt(variances[varies])[:, None]
    return np.vstack([(means @ by_cell)[:, 0], steps])


def _natural_unit(link: Link, period: float) -> float:
    """Return the natural unit on the scale of `link`, for a value that is raised to the power `period`."""
    if link.high != 1:
        return 1 / period
    if link.name == "logit" and period == 1:
        return 1.0
    value = np.clip(0.5 ** (1 / period), *SLOPING)
    return float(0.5 * value / period / link.slope(link(value)))


def unpenalised_columns(design: Design) -> Array:
    """Return the positions of the working coefficients of a design that no penalty touches."""
    return np.flatnonzero(~design.basis.encoding.penalised_columns()[design.basis.kept])


def _root(design: Design, rows: Array, unit: float) -> Array:
    """Return a design's block of `Ruler.root`. A penalised column keeps to itself, as its penalty does."""
    noise = NOISE / FLAT * design.gram / unit**2
    root = np.diag(1 / np.sqrt(1 / unit**2 + noise.diagonal()))
    plain = unpenalised_columns(design)
    if len(plain):
        block = np.ix_(plain, plain)
        own = rows[:, plain]
        # Weighted by leverage, the many cells that share one coefficient count as about one.
        leverage = np.square(own @ _inverse_root(own.T @ own)).sum(axis=1)
        root[block] = _inverse_root(own.T * leverage @ own + noise[block])
    return root


def _inverse_root(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, RIDGE * values[-1])) @ vectors.T
