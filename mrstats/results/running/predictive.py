"""Tables for a posterior predictive check of any model that can simulate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.estimate.progress import progress_bar
from mrstats.problem.fieldwork.arrays import as_histories
from mrstats.problem.fieldwork.records import Trials
from mrstats.problem.problem import Problem
from mrstats.results.checks import Counts
from mrstats.results.remarks import HasPredictiveTables

Tally = dict[tuple[int, int], float]  # counts by row and column
NEVER = 2**30


def _count(rows: Array, columns: Array, weights: Array) -> Tally:
    cells, where = np.unique(rows.astype(np.int64) * 2**31 + columns, return_inverse=True)
    return {divmod(cell, 2**31): n for cell, n in zip(cells.tolist(), np.bincount(where, weights), strict=True) if n}


def _tallies(data: CaptureHistories) -> tuple[Tally, Tally, Tally]:
    """Count next encounters by release, animals by their number of encounters, and first encounters."""
    row, occasion = np.nonzero(data.codes > ZERO)
    event = occasion * 256 + data.codes[row, occasion]
    last = np.diff(row, append=-1) != 0
    first = np.diff(row, prepend=-1) != 0
    released = ~(last & data.lost[row])
    following = np.where(last, NEVER, np.roll(event, -1))
    none = np.zeros(first.sum(), int)
    freq = data.freq[row]
    return (
        _count(event[released], following[released], freq[released]),
        _count(none, np.bincount(row)[row[first]], freq[first]),
        _count(none, occasion[first], freq[first]),
    )


def _table(
    name: str, meaning: str, tallies: Sequence[Tally], label: Callable[[int, int], str], by_row: bool
) -> Counts | None:
    """Return the table of the data, which come first, and the replicates; or None if they cannot differ.

    The expected counts are the means of all these data sets, so that the data are treated as any replicate is, and no
    count is seen where none is expected. With `by_row`, each data set keeps its own row totals.
    """
    cells = sorted(set().union(*tallies))
    widths = Counter(row for row, _ in cells)
    cells = [cell for cell in cells if widths[cell[0]] > 1 or not by_row]
    counts = np.array([[tally.get(cell, 0.0) for cell in cells] for tally in tallies])
    if (counts == counts[0]).all():
        return None
    expected = np.broadcast_to(counts.mean(axis=0), counts.shape)
    if by_row:
        _, starts, row = np.unique([row for row, _ in cells], return_index=True, return_inverse=True)
        totals = np.add.reduceat(counts, starts, axis=1)[:, row]
        expected = expected * totals / totals.mean(axis=0)
    return Counts(name, meaning, [label(*cell) for cell in cells], counts[0], expected[0], counts[1:], expected[1:])


def _trial_table(problem: Problem, thetas: Array, rng: np.random.Generator) -> Counts:
    """Return the fates of the releases of a likelihood that follows each for one interval, and has no histories."""
    data = problem.histories
    expected = []
    replicated = []

    def by_interval(trials: Trials, counts: Array) -> Array:
        return np.column_stack([np.bincount(trials.slot, column) for column in counts.T]).ravel()

    for theta in thetas:
        trials = problem.trials(theta)
        assert trials is not None
        animals = data.freq[trials.row]
        expected.append(by_interval(trials, animals[:, None] * trials.chances))
        replicated.append(by_interval(trials, rng.multinomial(animals, trials.chances.clip(0.0, 1.0))))
    assert trials is not None
    observed = by_interval(trials, animals[:, None] * (trials.outcome[:, None] == np.arange(3)))
    cells = [
        f"{time}: {fate}" for time in problem.occasions.labels for fate in ("not seen", "recaptured", "found dead")
    ]
    used = np.flatnonzero(np.any(expected, axis=0))
    means = np.array(expected)[:, used]
    drawn = np.array(replicated)[:, used]
    meaning = "what became of each release with a recorded value, by the next occasion"
    return Counts("m-array", meaning, [cells[i] for i in used], observed[used], means, drawn, means)


def predictive_tables(problem: Problem, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
    """Return the tables of a posterior predictive check: the family's own, if it has them."""
    family = problem.family.ability(HasPredictiveTables)
    if family is not None:
        return family.predictive_tables(problem, thetas, rng, progress)
    return _simulated_tables(problem, thetas, rng, progress)


def _simulated_tables(problem: Problem, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
    """Return the tables of the data and of a data set simulated from each row of `thetas`."""
    data = problem.histories
    if "p" in problem.parameters and problem.trials(thetas[0]) is not None:
        return [_trial_table(problem, thetas, rng)]
    found = [_tallies(data)]
    with progress_bar(len(thetas), "Simulating", progress) as bar:
        for theta in thetas:
            found.append(_tallies(as_histories(problem.simulate(theta, rng))))
            bar.update()
    moves, captures, firsts = zip(*found, strict=True)
    times = list(
        problem.occasions.labels if problem.occasions.n == data.n_occasions else range(1, data.n_occasions + 1)
    )
    coded = len({event % 256 for tally in moves for cell in tally for event in cell if event != NEVER}) > 1

    def event(code: int) -> str:
        if code == NEVER:
            return "never"
        occasion, character = divmod(code, 256)
        return f"{times[occasion]} ({chr(character)})" if coded else f"{times[occasion]}"

    meaning = "where each release was next encountered"
    tables = [_table("m-array", meaning, moves, lambda i, j: f"{event(i)} to {event(j)}", True)]
    if not problem.from_arrays:
        tables += [
            _table("encounters", "animals by their number of encounters", captures, lambda _, k: str(k), True),
            _table("new", "animals first seen on each occasion", firsts, lambda _, t: str(times[t]), False),
        ]
    if not any(tables):
        raise DataError("Every simulated data set has the same counts as the data, so there is nothing to check.")
    return [table for table in tables if table]
