"""Where nobody looked for an animal, even after its record has ended.

A record that ends in a loss or a death is often padded, with zeros or with dots, whatever was done in the field. But
the effort there matters: to the chance of being caught at all, and to a simulated animal that outlives the real one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.data.histories import stated_search
from mrstats.design.units import Units
from mrstats.problem.fieldwork.groups import Groups, possible_groups
from mrstats.problem.fieldwork.records import Records, refuse_rows

DEATHS_AMONG_DOTS = (
    "One group has only dots and deaths at some occasion, and its dots are taken to mean that no death could be "
    "reported, so the recovery rate is too high. Build the model again from its formula."
)


class Gaps(NamedTuple):
    """The occasions at which nobody looked: for everyone (n_occasions,), and otherwise by row, or None."""

    common: Array
    own: Array | None

    @classmethod
    def of(cls, gaps: Array, first: Array, stop: Array, counted: Array) -> Gaps:
        """Sort `gaps`, which broadcast to (n_rows, n_occasions). Only those after `first` and up to `stop` matter."""
        if len(gaps) == 1 or not gaps.any():
            return cls(gaps[0], None)
        occasion = np.arange(gaps.shape[1])
        matters = (occasion > first[:, None]) & (occasion <= stop[:, None]) & counted[:, None]
        common = np.asarray(gaps.any(axis=0) & ~(matters & ~gaps).any(axis=0))
        own = gaps & matters & ~common
        return cls(common, own if own.any() else None)

    @classmethod
    def of_dots(cls, data: CaptureHistories, first: Array, stop: Array) -> Gaps:
        """Return the gaps in the live surveys."""
        if data.codes.min() > DOT:
            return cls.none(data.n_occasions)
        return cls.of(data.codes == DOT, first, stop, data.freq > 0)

    @property
    def keys(self) -> list[Array]:
        """What must be equal within a stratum."""
        return [] if self.own is None else [self.own[:, self.own.any(axis=0)]]

    def by_row(self, n_rows: int) -> Array:
        """Return whether each (row, occasion) is a gap."""
        return np.tile(self.common, (n_rows, 1)) if self.own is None else self.own | self.common

    def by_stratum(self, leaders: Array, occasion: Array) -> Array | None:
        """Return whether each (stratum, slot) is a gap, given a row of each stratum; None if there is no gap."""
        if self.own is None:
            return self.common[None, occasion] if self.common[occasion].any() else None
        return (self.own[leaders] | self.common)[:, occasion]

    @classmethod
    def none(cls, n_occasions: int) -> Gaps:
        """Return no gaps."""
        return cls(np.zeros(n_occasions, bool), None)


@dataclass(frozen=True)
class Effort:
    """Where nobody looked for the animals of a study, alive or dead.

    Attributes
    ----------
    data : CaptureHistories
    records : Records
    live : Gaps
        Where the likelihood takes it that nobody looked for an animal alive.
    unsearched : Gaps
        Where it takes it that no death could be reported.
    dead : int or None
        The code for found dead, if the model has one.
    stated : ndarray of bool or None
        Broadcasts to (n_rows, n_occasions): where the dead were searched for, if that is not the data's own answer.
    lifelong : ndarray of bool or None
        Broadcasts likewise: the `dots`, for a model in which more of them count than those after first capture.
    """

    data: CaptureHistories
    records: Records
    live: Gaps
    unsearched: Gaps
    dead: int | None = None
    stated: Array | None = None
    lifelong: Array | None = None

    @classmethod
    def after_first_capture(cls, data: CaptureHistories, records: Records) -> Effort:
        """Read the dots from each animal's first capture to the end of its record, for a model with no recoveries."""
        live = Gaps.of_dots(data, records.first, records.stop - records.found)
        return cls(data, records, live, Gaps.none(data.n_occasions))

    @classmethod
    def throughout(cls, data: CaptureHistories, records: Records, live: Gaps, earlier: Array | bool = False) -> Effort:
        """Return the effort of a model in which `live` holds before first capture too, as any `earlier` dots do."""
        gaps = live.common[None] if live.own is None else live.own | live.common
        return cls(data, records, live, Gaps.none(data.n_occasions), lifelong=gaps | earlier)

    def with_recoveries(self, dead: int, searched: Array, legacy: Legacy) -> Effort:
        """Return the effort with a search for the dead, which the data say was made where `searched` is True."""
        data = self.data
        records = self.records
        searched = _with_reports_by_group(data, records, searched, legacy)
        unsearched = Gaps.of(~searched, records.first, records.stop, data.freq > 0)
        return Effort(data, records, self.live, unsearched, dead, searched)

    @property
    def keys(self) -> list[Array]:
        """What must be equal within a stratum."""
        return self.live.keys + self.unsearched.keys

    @property
    def reported(self) -> Array:
        """Where the dead were searched for, as far as each record goes. It broadcasts to (n_rows, n_occasions)."""
        return self.data.searched_dead if self.stated is None else self.stated

    @cached_property
    def dots(self) -> Array:
        """By (row, occasion): where nobody would have looked for an animal like that row, however long it lived."""
        data = self.data
        records = self.records
        if self.lifelong is not None:
            return np.broadcast_to(self.lifelong, data.codes.shape)
        for_all = Gaps.of_dots(data, records.first, records.stop - records.found).common
        return np.asarray(unsurveyed(data, records) | for_all)

    @cached_property
    def searched(self) -> Array:
        """By (row, occasion): where such an animal would have been reported if found dead."""
        reported = self.reported
        by_row = np.broadcast_to(reported, self.data.codes.shape)
        if len(reported) == 1:
            return by_row
        return ~_completed(self.data, ~by_row, self.records.first + 1, self.records.stop)


def _completed(data: CaptureHistories, gaps: Array, begin: Array, stop: Array, hidden: Array | None = None) -> Array:
    """Return `gaps` (n_rows, n_occasions), with any padding after `stop` replaced by what the animal's group had.

    The record of each row speaks from the occasion `begin` to `stop`, except in the cells `hidden`. Where the others
    do not agree, in any grouping by the covariates, a row keeps what it has.
    """
    occasion = np.arange(data.n_occasions)
    counted = (data.freq > 0)[:, None]
    in_doubt = np.zeros_like(gaps) if hidden is None else hidden
    tail = (occasion > stop[:, None]) & counted
    ever_searched = (~gaps & ~in_doubt & counted).any(axis=0)
    written = gaps[tail & ever_searched]
    if written.all() or not written.any():  # tails that have both dots and zeros were written with care
        in_doubt = in_doubt | tail
    if not gaps.any() or not in_doubt.any():
        return gaps
    speaks = (occasion >= begin[:, None]) & ~in_doubt & counted
    skipped = speaks & gaps
    searched = speaks & ~gaps
    groupings = [Groups.of_rows(data, [])]
    if (skipped.any(axis=0) & searched.any(axis=0)).any():
        groupings += _explanation(data, skipped, searched)
    found = gaps.copy()
    for groups in groupings:
        some_skipped = groups.any(skipped)[groups.index]
        some_searched = groups.any(searched)[groups.index]
        agreed = in_doubt & (some_skipped != some_searched)
        found[agreed] = some_skipped[agreed]
    return found


def _groupings(data: CaptureHistories) -> Iterator[Groups]:
    """Yield the groups by each covariate that could name some, from the coarsest, and then by all of them."""
    names = possible_groups(data)
    for name in names:
        yield Groups.of_rows(data, [name])
    yield Groups.of_rows(data, names)


def _explanation(data: CaptureHistories, skipped: Array, searched: Array) -> list[Groups]:
    """Return the coarsest grouping within which all the animals had the same effort, if there is one."""
    for groups in _groupings(data):
        if not (groups.any(skipped) & groups.any(searched)).any():
            return [groups]
    return []


def unsurveyed(data: CaptureHistories, records: Records, begin: Array | None = None) -> Array:
    """Return where nobody looked for each row alive. Its dots count from `begin`: by default, its first capture."""
    dots = data.codes == DOT
    if not dots.any():
        return dots
    deaths = records.found[:, None] & (np.arange(data.n_occasions) == records.stop[:, None])
    return _completed(data, dots, records.first if begin is None else begin, records.stop, deaths)


def _with_reports_by_group(data: CaptureHistories, records: Records, searched: Array, legacy: Legacy) -> Array:
    """Return `searched`, and also where a group has only dots and deaths: it skipped the live survey alone."""
    if stated_search(data) is not None or len(searched) == 1 or not records.found.any():
        return searched
    occasion = np.arange(data.n_occasions)
    counted = (data.freq > 0)[:, None]
    deaths = counted & records.found[:, None] & (occasion == records.stop[:, None])
    at_large = counted & (occasion > records.first[:, None]) & (occasion <= records.stop[:, None])
    dotted = at_large & ~searched
    surveyed = at_large & searched & ~deaths
    found = searched.copy()
    for groups in _groupings(data):
        only_dots_and_deaths = groups.any(deaths) & groups.any(dotted) & ~groups.any(surveyed)
        found |= only_dots_and_deaths[groups.index]
    if (found == searched).all() or legacy.keeps(DEATHS_AMONG_DOTS):
        return searched
    return found


def refuse_uneven_dots(gaps: Gaps, units: Units, groups: Groups) -> None:
    """Refuse dots that differ within `groups` of the units, for a likelihood that counts the animals missed."""
    if gaps.own is None:
        return
    dots = gaps.own[units.source]
    lacked = groups.any(~dots)[groups.index]
    odd = np.zeros(len(gaps.own), bool)
    odd[units.source] = (dots & lacked).any(axis=1)
    problem = (
        "has a '.' that others of its group lack, so the effort for the animals missed is unknown. Name the "
        "covariate that explains the dots in the formula for f0, or use likelihood='conditional'."
    )
    refuse_rows(units.data, odd, problem)


def leading_dots(data: CaptureHistories, begin: Array) -> Array:
    """Return the dots before the occasion `begin` of each row, unless they just pad every history up to there."""
    before = (np.arange(data.n_occasions) < begin[:, None]) & (data.freq > 0)[:, None]
    if not (before & (data.codes == ZERO)).any():
        return np.zeros_like(before)
    return np.asarray(before & (data.codes == DOT))
