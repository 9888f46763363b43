"""How a variable of one model follows from a variable of another, judged by their contents."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.terms.factors import locate
from mrstats.design.units import Variable
from mrstats.models.closed.partition import UNLISTED, Partition
from mrstats.problem.identity import history_keys, keyed, sums

STRAIGHT = 1e-6  # of a variable's range: what is left of a change of units that was made in single precision
ROUNDING = 1e-12  # of a value: what writing it to a file can change it by


@dataclass(frozen=True, eq=False)
class Recoding:
    """A function that turns each of the distinct values `ours` into the one beside it in `theirs`."""

    ours: Array
    theirs: Array

    @classmethod
    def of(cls, ours: Array | pd.Series, theirs: Array | pd.Series) -> Recoding | None:
        """Return the function that pairs of values show; None if one of ours goes with several of theirs."""
        if len(ours) != len(theirs):
            return None
        pairs = pd.DataFrame({"ours": np.asarray(ours), "theirs": np.asarray(theirs)}).drop_duplicates()
        pairs = pairs[pairs.notna().any(axis=1)]
        if not pairs["ours"].is_unique:
            return None
        return cls(pairs["ours"].to_numpy(), pairs["theirs"].to_numpy())

    @property
    def _numeric(self) -> bool:
        return self.ours.dtype.kind in "iuf" and self.theirs.dtype.kind in "iuf"

    @cached_property
    def same(self) -> bool:
        """Whether it changes no value."""
        if self._numeric:
            return bool(np.allclose(self.ours, self.theirs, rtol=ROUNDING, atol=0, equal_nan=True))
        return bool(pd.Series(self.ours, dtype=object).equals(pd.Series(self.theirs, dtype=object)))

    @cached_property
    def line(self) -> tuple[float, float] | None:
        """The intercept and the slope, if it is a change of origin and unit."""
        if not self._numeric:
            return None
        known = np.isfinite(self.ours) & np.isfinite(self.theirs)
        x = self.ours[known].astype(float)
        y = self.theirs[known].astype(float)
        if len(x) < 2:
            return None
        slope = (y[x.argmax()] - y[x.argmin()]) / np.ptp(x)
        intercept = y[x.argmin()] - slope * x.min()
        straight = np.abs(intercept + slope * x - y).max() <= STRAIGHT * np.ptp(y)
        return (float(intercept), float(slope)) if straight and slope else None

    def __call__(self, values: Array) -> Array | None:
        """Return their values for some of ours; None if one was never seen, and lies on no line."""
        if self.same:
            return values
        place = locate(pd.Index(self.ours), values)
        if (place >= 0).all():
            return self.theirs[place]
        if self.line is None or values.dtype.kind not in "iuf":
            return None
        return np.where(place >= 0, self.theirs[place], self.line[0] + self.line[1] * values)


class Column(NamedTuple):
    """A covariate's distinct values in order, each with a digest of the histories of the animals that have it."""

    values: Array
    digests: Array

    @classmethod
    def of(cls, data: CaptureHistories, name: str) -> Column:
        """Summarise a constant or time-varying covariate. Its missing values follow from the rest."""
        keys = history_keys(data)
        freq = data.freq
        if name in data.varying:
            variable = Variable.of(data.varying[name])
            keys = keyed(keys[:, None], [np.arange(data.n_occasions)]).ravel()
            freq = np.repeat(freq, data.n_occasions)
        else:
            variable = Variable.of(data.covariates[name])
        codes = variable.codes.ravel()
        used = (np.bincount(codes, freq, len(variable.levels)) > 0) & ~pd.isna(variable.levels)
        return cls(variable.levels[used], sums(keys, freq, codes, len(used))[used])

    def recoding(self, other: Column) -> Recoding | None:
        """Return how this covariate turns into another that sorts the same animals in the same way, or None."""
        if not np.array_equal(np.sort(self.digests), np.sort(other.digests)):
            return None
        by_name = pd.Index(other.values).get_indexer(pd.Index(self.values))
        rising = np.arange(len(self.values))
        orders = [by_name] if (by_name >= 0).all() else []
        # Values whose animals have the same histories cannot be told apart, except that numbers keep their order.
        if len(np.unique(self.digests)) == len(self.digests):
            orders.append(pd.Index(other.digests).get_indexer(pd.Index(self.digests)))
        elif self.values.dtype.kind in "iuf" and other.values.dtype.kind in "iuf":
            orders += [rising, rising[::-1]]
        for order in orders:
            if np.array_equal(self.digests, other.digests[order]):
                return Recoding(self.values, other.values[order])
        return None


def between_partitions(ours: Partition, theirs: Partition, n_occasions: int) -> Recoding | None:
    """Return their class for each of ours, if ours never joins partial histories that theirs keeps apart."""
    nodes = np.zeros((1, 2), int)
    reached = [nodes]
    for _ in range(n_occasions - 1):
        following = np.column_stack([ours.children[nodes[:, 0]].ravel(), theirs.children[nodes[:, 1]].ravel()])
        nodes = np.unique(following, axis=0)
        reached.append(nodes)
    nodes = np.vstack(reached)
    own = ours.of_node[nodes[:, 0]]
    other = theirs.of_node[nodes[:, 1]]
    listed = (own != UNLISTED) & (other != UNLISTED)
    return Recoding.of(ours.labels[own[listed]], theirs.labels[other[listed]])
