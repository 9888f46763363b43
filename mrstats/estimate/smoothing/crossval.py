"""Choosing all smoothing parameters together by cross-validation (Michelot et al. 2016, section 3.2).

The search moves along one smoothing parameter at a time, trying its whole grid, until none can improve the score.
Leaving animals out only changes the weights, and each refit starts from its neighbour on the grid.

Overdispersion means that animals are alike, so those left out resemble those left in, and the score flatters a wiggly
curve. What the animals lose by being left out is then counted `c_hat` times, as QAIC counts the parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.floats import TINY
from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import Units
from mrstats.estimate.fitting.optimise import Optimum, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.parallel import check_count, parallel_map
from mrstats.estimate.progress import progress_bar
from mrstats.estimate.smoothing.criteria import STIFFEST, select_smoothing
from mrstats.estimate.smoothing.local import smoothing_range

FOLDS = 10
# The animals that are left out keep this much weight. A coefficient that they alone inform, such as the capture
# probability of a sparse year, would otherwise run to a boundary and swamp the score with noise.
TRACE = 1e-3
TIE = 1e-6  # scores that differ by less are equal
RISING = 0.1  # a gain in the score of all the folds together that another step of the grid might repeat
# The default grid is `c_hat` times the powers of this. Its ends are counted in those steps.
GRID_RATIO = 4.0
BELOW_MIDDLE = 6  # with less smoothing, the fits are slow and their scores are noise
BELOW_HIGHEST = 2  # it stops short of here, where a curve is already straight

# The smoothings to try: the same for every penalty, or a list for each, in order or by label. None is the default.
Grid: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike] | None
Point: TypeAlias = tuple[int, ...]  # a position along each axis of the grid


@dataclass(frozen=True)
class Plan:
    """The options of `Model.fit` for ``smoothing="cv"``."""

    grid: Grid = None
    folds: int | None = None
    seed: Seed = 0
    n_jobs: int | None = None
    progress: bool | None = False


class Scores(NamedTuple):
    """All that a cross-validation tried, starting with its choice."""

    smoothing: Array  # (n_tried, n_smoothing)
    by_fold: Array  # (n_tried, n_folds): the log-likelihood of the animals left out; NaN if the fit failed
    grid: list[Array]  # for each smoothing parameter
    folds: int | None  # as it was given

    def table(self, labels: Sequence[str]) -> pd.DataFrame:
        """Return what `Results.cv_scores` describes."""
        score = self.by_fold.mean(axis=1)
        k = self.by_fold.shape[1]
        order = np.append(0, 1 + np.argsort(-score[1:], kind="stable"))
        behind = self.by_fold[0] - self.by_fold
        columns = {"score": score, "delta": behind.mean(axis=1), "se": behind.std(axis=1, ddof=1) / np.sqrt(k)}
        table = pd.DataFrame(self.smoothing, columns=list(labels)).assign(**columns)
        return table.iloc[order].reset_index(drop=True)

    def notes(self, labels: Sequence[str]) -> list[str]:
        """Say which choices are at an end of their grid with the score still rising, and how many fits failed."""
        notes = []
        total = self.by_fold.sum(axis=1)
        chosen = self.smoothing[0]
        for j, (label, axis) in enumerate(zip(labels, self.grid, strict=True)):
            if len(axis) < 2:
                continue
            for end, inner, side in ((0, 1, "smallest"), (-1, -2, "largest")):
                neighbour = np.where(np.arange(len(labels)) == j, axis[inner], chosen)
                gain = total[0] - total[(self.smoothing == neighbour).all(axis=1)]
                if chosen[j] == axis[end] and (gain > RISING).any():
                    notes.append(f"Cross-validation chose the {side} smoothing on the grid for {label}. Extend grid.")
        if failed := int(np.isnan(total).sum()):
            notes.append(f"{failed} of the {len(total)} smoothings tried have no score, as a fold did not converge.")
        return notes


def _default_grid(coefficients: Coefficients, c_hat: float) -> list[Array]:
    """Return values for each smoothing parameter that run from very wiggly to straight."""
    logs = np.array(smoothing_range(coefficients, c_hat))
    low, middle, high = np.round((logs - np.log(c_hat)) / np.log(GRID_RATIO))
    first = np.maximum(low, middle - BELOW_MIDDLE)
    stop = np.maximum(first + 2, high - BELOW_HIGHEST)
    return [c_hat * GRID_RATIO ** np.arange(a, b) for a, b in zip(first, stop, strict=True)]


def _given_axes(given: Grid, labels: Sequence[str], default: list[Array]) -> Sequence[object]:
    """Return what the user gave for each smoothing parameter, or else its default."""
    if given is None:
        return default
    if isinstance(given, Mapping):
        if unknown := given.keys() - set(labels):
            raise FormulaError(f"The keys of grid must be among {labels}, not {sorted(map(str, unknown))}.")
        return [given.get(label, values) for label, values in zip(labels, default, strict=True)]
    if isinstance(given, str) or not np.iterable(given) or not any(map(np.ndim, given)):
        return [given] * len(labels)
    axes = list(given)
    if len(axes) != len(labels):
        raise FormulaError(f"grid has {len(axes)} lists, but the model takes {len(labels)}: {labels}.")
    return axes


def make_grid(coefficients: Coefficients, given: Grid, c_hat: float = 1.0) -> list[Array]:
    """Return rising values for each smoothing parameter."""
    axes = _given_axes(given, coefficients.penalty_labels, _default_grid(coefficients, c_hat))
    try:
        grid = [np.unique(np.minimum(np.array(values, float), STIFFEST)) for values in axes]
    except (TypeError, ValueError):
        grid = [np.zeros(0)]
    if not all(len(values) and (values >= 0).all() for values in grid):
        raise FormulaError(f"grid must be numbers from 0 up, or a list or dict of them for each curve, not {given!r}.")
    return grid


def _units(likelihood: Likelihood) -> Units:
    return next(iter(likelihood.coefficients.designs.values())).cells.units


def dispersion_parts(likelihood: Likelihood, c_hat: float) -> tuple[int, float]:
    """Return how many equal animals to leave out together, and the overdispersion that the folds then miss.

    Where all the frequencies have a common factor, up to `c_hat`, the animals come in lots of that size, and a fold
    takes whole lots. A fold of an array takes whole rows, with all their overdispersion.
    """
    units = _units(likelihood)
    if hasattr(units.data, "array_row"):
        return 1, 1.0
    common = int(np.gcd.reduce(units.weights.astype(np.int64)))
    lot = max(size for size in range(1, min(common, int(c_hat)) + 1) if common % size == 0)
    return lot, c_hat / lot


def _empty_folds(units: Units, k: int, n: int, what: str) -> Array:
    """Return zeros for each of `k` folds and each unit, if there are enough of the `n` things to share out."""
    if n < max(k, 2):
        raise DataError(f"Cross-validation needs at least {max(k, 2)} {what}, and the data have {n}. Use fewer folds.")
    check_limit(k * len(units), MAX_DESIGN_ENTRIES, "folds times histories", "Use fewer folds.")
    return np.zeros((k, len(units)))


def _split_rows(units: Units, array_row: Array, folds: int | None, rng: np.random.Generator) -> Array:
    rows, row = np.unique(array_row, return_inverse=True)
    n = len(rows)
    counts = _empty_folds(units, folds or n, n, "rows with releases")
    fold = np.arange(n) if folds is None else rng.permutation(n) % folds
    np.add.at(counts, (fold[row], units.of_row), units.data.freq)
    return counts


def _split_animals(units: Units, k: int, lot: int, rng: np.random.Generator) -> Array:
    """Deal the animals out like cards, cohort by cohort."""
    lots = units.weights / lot
    counts = _empty_folds(units, k, int(lots.sum()), "animals")
    pack = np.argsort(units.start + rng.random(len(units)))
    counts[np.arange(len(units)) % k, pack] = 1.0
    many = lots > 1  # dealing equal histories evenly would make all the folds alike
    counts[:, many] = rng.multinomial(lots[many].astype(np.int64), np.full(k, 1 / k)).T
    counts *= lot
    return counts


def split(likelihood: Likelihood, folds: int | None, rng: np.random.Generator, lot: int = 1) -> Array:
    """Return the weights that each fold leaves out, shape (n_folds, n_units).

    For arrays a fold is a row, or a random set of rows if `folds` is given. For histories it is a random set of
    animals, in lots of `lot`, with its share of each cohort. The copies of an animal in a bootstrap resample stay
    together.
    """
    units = _units(likelihood)
    array_row = getattr(units.data, "array_row", None)
    k = None if folds is None else check_count("folds", folds, 2)
    counts = _split_animals(units, k or FOLDS, lot, rng) if array_row is None else _split_rows(units, array_row, k, rng)
    if np.array_equal(likelihood.weights, units.weights):
        return counts
    copies = np.round(likelihood.weights).astype(np.int64)
    return rng.multinomial(copies, (counts / units.weights).T).T.astype(float)


@dataclass
class _Walk:
    """A task that refits one fold at each of some penalties, and returns the scores and the estimates."""

    likelihood: Likelihood
    penalties: Array
    inverses: list[Array | None]
    before: Array  # the penalty whose fit each starts from; -1 for the fold's own start
    max_steps: int
    dispersion: float = 1.0
    whole: Array | None = None  # the estimates from all the data at each penalty, if there is overdispersion

    def allowing_for(self, dispersion: float, start: Array) -> _Walk:
        """Return the walk whose scores count the loss from being left out `dispersion` times."""
        if dispersion == 1:
            return self
        scores, whole = self((np.zeros(len(self.likelihood.weights)), start))
        whole[np.isnan(scores)] = np.nan
        return replace(self, dispersion=dispersion, whole=whole)

    def _score(self, training: Likelihood, theta: Array, i: int) -> float:
        score = self.likelihood.held_out(training, theta)
        if self.whole is not None:
            if np.isnan(self.whole[i]).any():
                return np.nan
            left_in = self.likelihood.held_out(training, self.whole[i])
            score = left_in - self.dispersion * (left_in - score)
        return score / (1 - TRACE)

    def __call__(self, fold: tuple[Array, Array]) -> tuple[Array, Array]:
        left_out, start = fold
        training = self.likelihood.reweighted(self.likelihood.weights - (1 - TRACE) * left_out)
        scores = np.full(len(self.penalties), np.nan)
        thetas = np.tile(start, (len(self.penalties) + 1, 1))
        for i, (penalty, inverse) in enumerate(zip(self.penalties, self.inverses, strict=True)):
            warm = WarmStart(thetas[self.before[i]], inverse)
            optimum = maximise(training, penalty, warm, confirm=False, max_steps=self.max_steps)
            if optimum.converged:
                thetas[i] = optimum.theta
                scores[i] = self._score(training, optimum.theta, i)
        return scores, thetas[:-1]


def _values(grid: list[Array], point: Point) -> Array:
    return np.array([axis[i] for axis, i in zip(grid, point, strict=True)])


def _nearest(grid: list[Array], smoothing: Array) -> Point:
    """Return the point that is nearest on the log scale."""
    ratios = [(axis + TINY) / (h + TINY) for axis, h in zip(grid, smoothing, strict=True)]
    return tuple(int(np.abs(np.log(ratio)).argmin()) for ratio in ratios)


def _line(centre: Point, j: int, length: int, tried: Container[Point]) -> tuple[list[Point], Array]:
    """Return the new points along axis `j`, and for each the one whose fit it starts from, or -1 for the centre's.

    They run outwards in each direction, so that each fit can start from the one before.
    """
    places = [*range(centre[j], length), *reversed(range(centre[j]))]
    line = [(*centre[:j], i, *centre[j + 1 :]) for i in places]
    line = [point for point in line if point not in tried]
    turn = sum(point[j] >= centre[j] for point in line)
    order = np.arange(len(line))
    return line, np.where(order == turn, -1, order - 1)


def cross_validate(
    likelihood: Likelihood,
    plan: Plan,
    start: WarmStart | None,
    max_steps: int,
    initial: Array | None = None,
    c_hat: float = 1.0,
) -> tuple[Array, Optimum, bool, Scores | None]:
    """Return the smoothing with the best score, the fit there, whether the search settled, and the scores.

    It starts from `initial`, or else from the choice of REML.
    """
    penalties = likelihood.coefficients.penalties
    grid = make_grid(likelihood.coefficients, plan.grid, c_hat)
    lot, dispersion = dispersion_parts(likelihood, c_hat)
    folds = split(likelihood, plan.folds, np.random.default_rng(plan.seed), lot)
    if initial is None:
        initial, pilot, _ = select_smoothing(likelihood, "reml", start, max_steps, c_hat=c_hat)
    else:
        pilot = maximise(likelihood, initial @ penalties, start, max_steps=max_steps)
    if pilot.information is None:
        return initial, pilot, False, None

    best = _nearest(grid, initial)
    top = -np.inf  # its mean score
    thetas = [pilot.warm_start(likelihood).theta] * len(folds)  # and its estimates in each fold
    tried: dict[Point, Array] = {}
    idle = 0  # the axes along which it is known to be the best
    axes = itertools.cycle(range(len(grid)))
    with progress_bar(sum(map(len, grid)), "Cross-validation", plan.progress) as bar:
        while idle < len(grid):
            j = next(axes)
            idle += 1
            line, before = _line(best, j, len(grid[j]), tried)
            if not line:
                continue
            steps = np.array([_values(grid, point) @ penalties for point in line])
            inverses = [pilot.warm_start(likelihood, penalty).inverse for penalty in steps]
            walk = _Walk(likelihood, steps, inverses, before, max_steps).allowing_for(dispersion, thetas[0])
            tasks = list(zip(folds, thetas, strict=True))
            found = list(parallel_map(walk, tasks, n_jobs=plan.n_jobs, progress=False))
            for i, point in enumerate(line):
                tried[point] = np.array([scores[i] for scores, _ in found])
                score = tried[point].mean()
                if score > top + TIE * c_hat:
                    if point != best:
                        idle = 1
                    best = point
                    top = score
                    thetas = [fits[i] for _, fits in found]
            bar.total = max(bar.total, len(tried))
            bar.update(len(line))

    smoothing = _values(grid, best)
    penalty = smoothing @ penalties
    optimum = maximise(likelihood, penalty, pilot.warm_start(likelihood, penalty), max_steps=max_steps)
    points = sorted(tried, key=lambda point: point != best)
    smoothings = np.array([_values(grid, point) for point in points])
    by_fold = np.array([tried[point] for point in points])
    return smoothing, optimum, bool(np.isfinite(top)), Scores(smoothings, by_fold, grid, plan.folds)
