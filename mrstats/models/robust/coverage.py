"""The primary periods in which part of a population was not looked for, so that its total is unknown."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.models.robust.periods import Periods
from mrstats.problem.fieldwork.groups import Groups
from mrstats.problem.fieldwork.records import Records

NEGLIGIBLE = 0.02  # a total that lacks a smaller share of the animals is off by less than any likely standard error
NEVER_CAUGHT = 1e-4  # an estimate of p below this has run to its boundary


@dataclass
class Coverage:
    """The share of the animals that nobody looked for, by (group, primary period), where others were caught."""

    skipped: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, data: CaptureHistories, periods: Periods, dots: Array, records: Records, by: list[str]) -> Coverage:
        """Measure it on the animals ever seen that were not lost before the period, in the groups by `by`."""
        rows = np.flatnonzero(data.freq)
        groups = Groups.of_rows(data, by, rows)
        animals = data.freq[rows, None] * (periods.edges[:-1] <= records.stop[rows, None])
        skipped = groups.total(animals * ~periods.any_in_primary(~dots[rows]))
        share = skipped / np.maximum(groups.total(animals), 1)
        some_seen = groups.any(periods.any_in_primary(data.codes[rows] > ZERO))
        return cls(np.where(some_seen, share, 0.0))

    @property
    def withheld(self) -> Array:
        """The positions, in a table by group and then by period, of the totals that cannot be given."""
        return np.flatnonzero(self.skipped >= NEGLIGIBLE)

    @property
    def note(self) -> str | None:
        """What to tell whoever asks for the abundance."""
        if not self.skipped.any():
            return None
        serious = len(self.withheld) > 0
        periods = np.flatnonzero((self.skipped >= NEGLIGIBLE if serious else self.skipped).any(axis=0)) + 1
        result = "no total is given for it" if serious else "its total leaves out those like them"
        return (
            f"In primary period {', '.join(map(str, periods))} nobody looked for some of the animals (up to "
            f"{self.skipped.max():.1%} of those ever seen), so {result}. For the groups that were surveyed, use "
            "abundance(by=...) with the covariate that tells them apart."
        )
