"""The calendar of a robust design, and the cells of its parameters."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.occasions import Occasions, tidy
from mrstats.design.units import Variable


class Periods(Occasions):
    """The secondary occasions, between which time passes only from one primary period to the next.

    `occasions` has a row for each primary period or for each secondary occasion.

    Attributes
    ----------
    edges : ndarray, shape (n_primaries + 1,)
        Primary period t has the occasions from ``edges[t]`` to ``edges[t + 1]``.
    primary : ndarray, shape (n,)
        The primary period of each occasion, from 0.
    primary_labels, intervals : ndarray
        For the primary periods.
    """

    def __init__(self, n: int, labels: Any, primaries: Any, intervals: Any, occasions: Any, **ages: Any) -> None:
        sizes = _sizes(primaries, n)
        self.n_primaries, self.edges = len(sizes), np.append(0, np.cumsum(sizes))
        self.primary = np.repeat(np.arange(len(sizes)), sizes)
        n_rows = _n_rows(occasions)
        if n_rows not in (None, len(sizes), n):
            raise DataError(
                f"occasions has {n_rows} rows. Give one for each of the {len(sizes)} primary periods, or for each of "
                f"the {n} secondary occasions."
            )
        by_primary = n_rows == len(sizes)
        outer = Occasions(
            len(sizes), intervals=intervals, occasions=occasions if by_primary else None, noun="primary period"
        )
        super().__init__(n, labels=labels, occasions=None if by_primary else occasions, **ages)
        self.table |= {name: column.iloc[self.primary].reset_index(drop=True) for name, column in outer.table.items()}
        self.primary_labels, self.intervals, self.elapsed = outer.labels, outer.intervals, outer.elapsed[self.primary]

    @property
    def clock(self) -> dict[str, Array]:
        """The columns that label the primary periods in a table."""
        return {"primary": np.arange(1, self.n_primaries + 1), "time": self.primary_labels}

    def secondary_variables(self, occasion: Array) -> dict[str, Variable]:
        """Return `primary`, `secondary` and `Time` for slots that carry these occasions."""
        primary = self.primary[occasion]
        return {
            "primary": Variable.of(primary[None] + 1),
            "secondary": Variable.of(occasion[None] - self.edges[primary] + 1),
            "Time": Variable.of(tidy(self.elapsed[occasion])[None]),
        }

    def primary_variables(self, primary: Array, origin: int) -> dict[str, Variable]:
        """Return `primary`, `time` and `Time` (0 at `origin`) for slots that carry these primary periods.

        Period -1 starts an interval that leads into the study, which is taken to be as long as the first.
        """
        labels, elapsed = self.primary_labels, np.append(-self.intervals[0], self.elapsed[self.edges[:-1]])
        before = np.array([2 * labels[0] - labels[1]]) if labels.dtype.kind in "iuf" else np.array(["before"], object)
        if primary.min() < 0:
            labels = np.concatenate([before, labels if labels.dtype.kind in "iuf" else labels.astype(object)])
        return {
            "primary": Variable.of(primary[None] + 1),
            "time": Variable(primary[None] + (primary.min() < 0), labels, True),
            "Time": Variable(primary[None] + 1, tidy(elapsed - elapsed[origin + 1]), False),
        }

    def any_in_primary(self, flags: Array) -> Array:
        """Return whether each row of `flags` (n_rows, n) has a True in each primary period."""
        return np.logical_or.reduceat(flags, self.edges[:-1], axis=1)


def _sizes(primaries: Any, n_occasions: int) -> list[int]:
    example = "the number of secondary occasions in each primary period, such as primaries=[3, 3, 4]"
    sizes = list(primaries) if np.ndim(primaries) == 1 else []
    if not sizes or not all(isinstance(s, Real) and float(s) >= 1 and float(s).is_integer() for s in sizes):
        raise DataError(f"RobustDesign needs {example}" + ("." if primaries is None else f", not {primaries!r}."))
    if sum(sizes) != n_occasions:
        raise DataError(
            f"primaries adds up to {sum(sizes):g} occasions, and the histories have {n_occasions}. Give {example}."
        )
    if len(sizes) < 2:
        raise DataError("A robust design needs at least two primary periods. Fit Closed to a single one.")
    return [int(size) for size in sizes]


def _n_rows(occasions: Any) -> int | None:
    try:
        return None if occasions is None else len(pd.DataFrame(occasions) if isinstance(occasions, dict) else occasions)
    except (TypeError, ValueError):
        return None  # Occasions says what is wrong
