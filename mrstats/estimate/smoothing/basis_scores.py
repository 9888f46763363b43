"""Score tests of whether a curve has missed detail that is finer than its B-splines.

They only screen: the information in a cell is taken to be the same for all the cells of a curve.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np
from scipy import special

from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.terms.encoding import Curve
from mrstats.design.terms.factors import Smooth
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood

GROWTH = 3  # a finer basis has about this many times the columns
REPEATED = 1e-9  # relative to the largest, an eigenvalue of X'X that only says that columns repeat
NOTHING_NEW = 0.05  # added columns with less edf than this repeat the old ones, as when a variable has few values
SAME_SCORE = 1e-6  # for each animal, the rounding error between two routes to a gradient


def finer_sizes(factor: Smooth) -> list[int]:
    """Return the size of a finer basis in each of a curve's variables."""
    return [math.ceil(margin.k * GROWTH ** (1 / len(factor.margins))) for margin in factor.margins]


def cell_information(coefficients: Coefficients, optimum: Optimum) -> dict[str, float]:
    """Return, by the label of each curve, the mean information in one animal's cell."""
    assert optimum.information is not None
    information = np.abs(optimum.information.diagonal())
    squares = coefficients.gram.diagonal()
    sums = {c.label: (information[c.columns].sum(), squares[c.columns].sum()) for c in coefficients.curves}
    return {label: float(total / size) if size else 0.0 for label, (total, size) in sums.items()}


def score_pvalue(score: Array, information: Array, old: Array, new: Array) -> float:
    """Return the p-value of the score of the columns `new`, beyond what the columns `old` could take up.

    The new columns have a mean square of 1. Each has a ridge worth a few animals, so that one animal in a tail cannot
    make the case.
    """
    cross = information[np.ix_(new, old)]
    regression = cross @ np.linalg.pinv(information[np.ix_(old, old)], REPEATED, hermitian=True)
    values, vectors = np.linalg.eigh(information[np.ix_(new, new)] - regression @ cross.T)
    values = np.maximum(values, 0.0)
    edf = values / (values + len(new))
    if edf.sum() < NOTHING_NEW:
        return 1.0
    beyond_old = (score[new] - regression @ score[old]) @ vectors
    statistic = beyond_old**2 @ (1 / (values + len(new)))
    scale = edf @ edf / edf.sum()
    return float(special.chdtrc(edf.sum() / scale, statistic / scale))


def cell_scores(likelihood: Likelihood, optimum: Optimum, name: str) -> Array | None:
    """Return the gradient by a parameter's linear predictor, shape (n_slots, n_units); None if no engine has it."""
    if not isinstance(likelihood, KernelLikelihood) or likelihood.names.count(name) != 1:
        return None
    scores = np.zeros((likelihood.coefficients.designs[name].cells.n_slots, len(likelihood.weights)))
    gradient = likelihood.engine().detail(optimum.theta, cell_gradients_out={likelihood.names.index(name): scores})[1]
    missed = (gradient - optimum.score)[likelihood.coefficients.slices[name]]
    whole = np.abs(missed).max() < SAME_SCORE * likelihood.weights.sum()  # not if the likelihood has a part in Python
    return scores if whole else None


def _some_unit(cells: Cells) -> Array:
    """Return a unit of each stratum."""
    units = np.zeros(cells.units.n_strata, int)
    units[cells.units.stratum] = np.arange(len(cells.units))
    return units


def _by_stratum(cells: Cells, values: Array) -> Array:
    """Return the sums of `values`, shape (n_slots, n_units), over the units of each stratum that need the slot."""
    needed = (row * ((cells.start <= slot) & (slot < cells.stop)) for slot, row in enumerate(values))
    return np.array([np.bincount(cells.units.stratum, row, cells.units.n_strata) for row in needed])


def _by_point(cells: Cells, names: set[str], scores: Array) -> tuple[Mapping[str, Array], Array, Array]:
    """Return the values of the variables `names`, with the score and the number of animals' cells at each."""
    if all(map(cells.by_row, names)):
        before = np.pad(cells.free.cumsum(axis=1), ((0, 0), (1, 0)))
        n_free = before[cells.units.stratum, cells.stop] - before[cells.units.stratum, cells.start]
        frame = cells.values(names, cells.free_rows)
        score = scores.sum(axis=0)[cells.free_rows]
        weight = (cells.units.weights * n_free)[cells.free_rows]
    elif names <= cells.discrete.keys():
        stratum, slot = np.nonzero(cells.free)
        frame = cells.values(names, _some_unit(cells)[stratum], slot)
        score = _by_stratum(cells, scores)[slot, stratum]
        weight = _by_stratum(cells, np.broadcast_to(cells.units.weights, scores.shape))[slot, stratum]
    else:
        slot, unit = cells.free_cells()
        frame = cells.values(names, unit, slot)
        score = scores[slot, unit]
        weight = cells.units.weights[unit]
    return frame, score, weight


def binned_pvalue(design: Design, scores: Array, curve: Curve, information: float) -> float:
    """Return the p-value for adding to `curve` a step for each of some narrow bins of its variables.

    `curve` is one of the encoding's, `scores` are from `cell_scores`, and `information` is that in one cell.
    """
    encoding = design.basis.encoding
    run, parts = next((run, parts) for run, parts in encoding.runs if run.start <= curve.columns[0] < run.stop)
    names = {name for part in parts for name in encoding.factors[part.code].variables}
    frame, score, weight = _by_point(design.cells, names, scores)

    smooth = None
    for part in parts:
        factor = encoding.factors[part.code]
        if isinstance(factor, Smooth):
            smooth = factor
        else:  # the level or the number that multiplies the curve
            own = part._replace(pick=part.pick[[curve.columns[0] - run.start]])
            multiplier = own.columns(factor.evaluate(frame))[:, 0]
            multiplier = multiplier / (np.abs(multiplier).max() or 1.0)
            score = score * multiplier
            weight = weight * multiplier**2
    assert smooth is not None

    sizes = finer_sizes(smooth)
    places = []
    bases = []
    for j, (margin, size) in enumerate(zip(smooth.margins, sizes, strict=True)):
        width = (margin.high - margin.low) / size
        places.append(np.clip((smooth.argument(j, frame) - margin.low) / width, 0, size - 1).astype(int))
        bases.append(margin.basis(margin.low + width * (np.arange(size) + 0.5), np.arange(margin.k)))
    basis = reduce(np.kron, bases)
    n_bins, n_old = basis.shape
    place = np.ravel_multi_index(places, sizes)
    columns = np.hstack([basis, np.sqrt(n_bins) * np.eye(n_bins)])
    gram = columns.T * np.bincount(place, weight, n_bins) @ columns
    by_column = np.bincount(place, score, n_bins) @ columns
    return score_pvalue(by_column, information * gram, np.arange(n_old), n_old + np.arange(n_bins))
