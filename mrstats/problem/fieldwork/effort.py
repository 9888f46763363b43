"""Where nobody looked for an animal, even after its record has ended.

A record that ends in a loss or a death is often padded, with zeros or with dots, whatever was done in the field. But
the effort there matters: to the chance of being caught at all, and to a simulated animal that outlives the real one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.design.units import Units
from mrstats.problem.fieldwork.groups import group_of_rows, possible_groups, sum_by_group
from mrstats.problem.fieldwork.records import Gaps, Records, refuse_rows

DEATHS_AMONG_DOTS = (
    "One group has only dots and deaths at some occasion, and its dots are taken to mean that no death could be "
    "reported, so the recovery rate is too high. Build the model again from its formula."
)


class Effort(NamedTuple):
    """By (row, occasion): where nobody looked for the living, and where somebody looked for the dead."""

    dots: Array
    searched: Array

    def take(self, rows: Array) -> Effort:
        """Return the effort for animals like the data's `rows`."""
        return Effort(self.dots[rows], self.searched[rows])


def completed(data: CaptureHistories, gaps: Array, begin: Array, stop: Array, hidden: Array | None = None) -> Array:
    """Return `gaps` (n_rows, n_occasions), with any padding after `stop` replaced by what the animal's group had.

    The record of each row speaks from the occasion `begin` to `stop`, except in the cells `hidden`. Where the others
    do not agree, in any grouping by the covariates, a row keeps what it has.
    """
    occasion, counted = np.arange(data.n_occasions), (data.freq > 0)[:, None]
    in_doubt = np.zeros_like(gaps) if hidden is None else hidden
    tail = (occasion > stop[:, None]) & counted
    ever_searched = (~gaps & ~in_doubt & counted).any(axis=0)
    written = gaps[tail & ever_searched]
    if written.all() or not written.any():  # tails that have both dots and zeros were written with care
        in_doubt = in_doubt | tail
    if not gaps.any() or not in_doubt.any():
        return gaps
    speaks = (occasion >= begin[:, None]) & ~in_doubt & counted
    skipped, searched = speaks & gaps, speaks & ~gaps
    groupings = [np.zeros(len(gaps), int)]
    if (skipped.any(axis=0) & searched.any(axis=0)).any():
        groupings += _explanation(data, skipped, searched)
    found = gaps.copy()
    for group in groupings:
        some_skipped, some_searched = sum_by_group(group, skipped) > 0, sum_by_group(group, searched) > 0
        agreed = in_doubt & (some_skipped != some_searched)[group]
        found[agreed] = some_skipped[group][agreed]
    return found


def _explanation(data: CaptureHistories, skipped: Array, searched: Array) -> list[Array]:
    """Return the coarsest grouping within which all the animals had the same effort, if there is one."""
    names = possible_groups(data)
    for chosen in [*([name] for name in names), names]:
        group = group_of_rows(data, chosen)
        if not (sum_by_group(group, skipped) * sum_by_group(group, searched)).any():
            return [group]
    return []


def unsurveyed(data: CaptureHistories, records: Records, begin: Array | None = None) -> Array:
    """Return where nobody looked for each row alive. Its dots count from `begin`: by default, its first capture."""
    dots = data.codes == DOT
    if not dots.any():
        return dots
    deaths = records.found[:, None] & (np.arange(data.n_occasions) == records.stop[:, None])
    return completed(data, dots, records.first if begin is None else begin, records.stop, deaths)


def with_reports_by_group(data: CaptureHistories, records: Records, searched: Array, legacy: Legacy) -> Array:
    """Return `searched`, and also where a group has only dots and deaths: it skipped the live survey alone."""
    if data._searched_dead is not None or len(searched) == 1 or not records.found.any():
        return searched
    occasion, counted = np.arange(data.n_occasions), (data.freq > 0)[:, None]
    deaths = counted & records.found[:, None] & (occasion == records.stop[:, None])
    at_large = counted & (occasion > records.first[:, None]) & (occasion <= records.stop[:, None])
    signs = deaths, at_large & ~searched, at_large & searched & ~deaths
    names, found = possible_groups(data), searched.copy()
    for chosen in [*([name] for name in names), names]:
        group = group_of_rows(data, chosen)
        some_died, some_dots, some_surveyed = (sum_by_group(group, sign) > 0 for sign in signs)
        found |= (some_died & some_dots & ~some_surveyed)[group]
    if (found == searched).all() or legacy.keeps(DEATHS_AMONG_DOTS):
        return searched
    return found


def searched_for_dead(data: CaptureHistories, records: Records, searched: Array) -> Array:
    """Return where each row would have been reported if found dead, given the data's `searched`."""
    by_row = np.broadcast_to(searched, data.codes.shape)
    if len(searched) == 1:
        return by_row
    return ~completed(data, ~by_row, records.first + 1, records.stop)


def refuse_uneven_dots(gaps: Gaps, units: Units, group: Array) -> None:
    """Refuse dots that differ within the `group` of the units, for a likelihood that counts the animals missed."""
    if gaps.own is None:
        return
    dots = gaps.own[units.source]
    lacked = sum_by_group(group, ~dots) > 0
    odd = np.zeros(len(gaps.own), bool)
    odd[units.source] = (dots & lacked[group]).any(axis=1)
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
