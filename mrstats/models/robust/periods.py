"""The calendar of a robust design, and the variables that it gives to formulas."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.design.calendar.occasion_table import as_table
from mrstats.design.calendar.occasions import AgeClasses, Intervals, Occasions, OccasionTable, tidy
from mrstats.design.units import Variable

NOUN = "primary period"


class Periods(Occasions):
    """The secondary occasions, between which time passes only from one primary period to the next.

    `occasions` has a row for each primary period or for each secondary occasion. Where dates give the intervals,
    those run between the first days of the periods.

    Attributes
    ----------
    edges : ndarray, shape (n_primaries + 1,)
        Primary period t has the occasions from ``edges[t]`` to ``edges[t + 1]``.
    primary : ndarray, shape (n,)
        The primary period of each occasion, from 0.
    primary_labels, intervals : ndarray
        For the primary periods.
    """

    def __init__(
        self,
        n: int,
        labels: Sequence[Hashable] | None,
        primaries: Sequence[int] | None,
        intervals: Intervals = None,
        occasions: OccasionTable = None,
        legacy: Legacy | None = None,
        age_classes: AgeClasses = None,
        initial_age: float | str = 0,
    ) -> None:
        sizes = _sizes(primaries, n)
        self.n_primaries = len(sizes)
        self.edges = np.append(0, np.cumsum(sizes))
        self.primary = np.repeat(np.arange(len(sizes)), sizes)
        n_rows = n if occasions is None else len(as_table(occasions))
        by_primary = occasions is not None and n_rows == len(sizes)
        try:
            super().__init__(
                n,
                labels=labels,
                occasions=None if by_primary else occasions,
                age_classes=age_classes,
                initial_age=initial_age,
                legacy=legacy,
            )
        except DataError as error:
            if n_rows in (len(sizes), n):
                raise
            raise DataError(
                f"occasions has {n_rows} rows. Give one for each of the {len(sizes)} primary periods, or for each of "
                f"the {n} secondary occasions."
            ) from error
        outer = Occasions(
            len(sizes),
            intervals=None if isinstance(intervals, str) else intervals,
            occasions=occasions if by_primary else None,
            noun=NOUN,
            legacy=legacy,
        )
        self.table |= {name: column.iloc[self.primary].reset_index(drop=True) for name, column in outer.table.items()}
        self.cautions += outer.cautions
        self.primary_labels = outer.labels
        first_days = [(self.dates or self.labels.tolist())[start] for start in self.edges[:-1]]
        self.intervals = self.space(intervals, outer.dates or first_days, NOUN)
        self.elapsed = np.append(0.0, np.cumsum(self.intervals))[self.primary]

    def add_session(self) -> None:
        """Offer RMark's ``session``, the primary period as a factor, unless ``occasions=`` has such a column."""
        if "session" not in self.table:
            self.table["session"] = pd.Series(pd.Categorical.from_codes(self.primary, pd.Index(self.primary_labels)))
            self.built_in.append("session")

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
        labels = self.primary_labels
        elapsed = np.append(-self.intervals[0], self.elapsed[self.edges[:-1]])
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


def _sizes(primaries: Sequence[int] | None, n_occasions: int) -> list[int]:
    example = "the number of secondary occasions in each primary period, such as primaries=[3, 3, 4]"
    sizes = list(primaries) if primaries is not None and np.ndim(primaries) == 1 else []
    if not sizes or not all(isinstance(s, Real) and float(s) >= 1 and float(s).is_integer() for s in sizes):
        raise DataError(f"RobustDesign needs {example}" + ("." if primaries is None else f", not {primaries!r}."))
    if sum(sizes) != n_occasions:
        raise DataError(
            f"primaries adds up to {sum(sizes):g} occasions, and the histories have {n_occasions}. Give {example}."
        )
    if len(sizes) < 2:
        raise DataError("A robust design needs at least two primary periods. Fit Closed to a single one.")
    return [int(size) for size in sizes]
