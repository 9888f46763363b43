"""Noticing MARK's live-dead pairs among data that were read as plain histories."""

from __future__ import annotations

import numpy as np
from scipy import special

from mrstats.common.errors import DataError, warn
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories, MArray
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.problem.fieldwork.arrays import ArrayHistories
from mrstats.problem.fieldwork.records import first_and_last

UNLIKELY = 1e-4  # the chance that plain histories look this much like pairs, below which they are taken to be pairs
FEWEST_REFUSED = 10  # fewer animals can have the layout of pairs by chance, so they get only a warning
SAMPLE = 200  # rows that settle the matter for nearly all plain histories, before the rest are read

PATTERN = "These histories look like MARK's live-dead pairs, such as 101011: "
NO_RETURN = "no animal is encountered again after a 1 in an even position. "
REMEDY = "If they are pairs, read them with mr.read(..., coding='LDLD') and fit MRR, DeadRecovery or KnownFate."


def _has_layout(codes: Array, from_array: bool) -> bool:
    """Whether every even position could be a death: a 1 that ends its history, and does not begin it."""
    seen = codes > ZERO
    first, last = first_and_last(seen)
    if (codes[:, 1::2] > ONE).any() or (codes == TWO).any():
        return False
    if from_array:  # a row starts at a release, and so may start at what was really a death
        return bool((first == last)[first % 2 == 1].all())
    return bool((first % 2 == 0).all() and (seen[:, 1::2].sum(axis=1) == last % 2).all())


def _could_be_pairs(data: CaptureHistories) -> bool:
    if data.coding or data.n_occasions % 2 or data.n_occasions < 4:
        return False
    rows = np.flatnonzero(data.freq)
    from_array = isinstance(data, ArrayHistories)
    return _has_layout(data.codes[rows[:SAMPLE]], from_array) and _has_layout(data.codes[rows], from_array)


def _log_chance(data: CaptureHistories) -> float:
    """Return the log of the chance, at most, that none of the animals released at an even occasion is seen again.

    They should return at least as often as those released just before do after that occasion, or those just after.
    """
    seen = data.codes > ZERO
    last = first_and_last(seen)[1]
    released = seen & ~(data.lost[:, None] & (np.arange(data.n_occasions) == last[:, None]))
    totals = data.freq @ released
    found = 0.0
    live = np.flatnonzero(totals[0::2]) * 2
    for dead in range(1, data.n_occasions - 1, 2):
        neighbours = [*live[live < dead][-1:], *live[live > dead][:1]]
        returns = [data.freq @ (released[:, t] & (last > max(t, dead))) / (totals[t] + 1) for t in neighbours]
        found += totals[dead] * np.log1p(-max(returns, default=0.0))
    return float(found)


def _shuns_even_occasions(data: CaptureHistories) -> bool:
    """Whether far fewer animals are seen again at the even occasions than at the odd ones that follow them."""
    surveyed = (data.codes[data.freq > 0, 1:-1:2] != DOT).any(axis=0)
    if surveyed.sum() < 2:  # one could be a bad year
        return False
    seen = data.codes > ZERO
    again = data.freq @ (seen & (np.arange(data.n_occasions) > seen.argmax(axis=1)[:, None]))
    even = again[1:-1:2] @ surveyed
    odd = again[2::2] @ surveyed
    return bool(odd > even and special.betainc(odd, even + 1, 0.5) < UNLIKELY)


def _shows_pairs(codes: Array) -> bool:
    """Whether histories with the layout of pairs have it for any reason but that they hold next to nothing."""
    alive = (codes[:, 0::2] > ZERO).sum(axis=1)
    died = (codes[:, 1::2] > ZERO).any(axis=1)
    if (codes[:, 1::2] == DOT).all():
        return False
    return bool((alive > 1).any() or (died.any() and not died.all()))


def check_for_pairs(
    dataset: object, needs_deaths: bool = False, legacy: Legacy | None = None, has_fixed: bool = False
) -> None:
    """Warn of data that are almost surely pairs. A model that `needs_deaths` finds none in pairs, and refuses them.

    One that `has_fixed` values may be saying that nobody looked at the even occasions.
    """
    data = ArrayHistories.of(dataset) if isinstance(dataset, MArray) else dataset
    if not isinstance(data, CaptureHistories) or not _could_be_pairs(data):
        return
    if not needs_deaths:
        if _log_chance(data) < np.log(UNLIKELY):
            warn(f"{PATTERN}{NO_RETURN}Read as they are, each death counts as a capture. {REMEDY}")
        elif not has_fixed and _shuns_even_occasions(data):
            warn(f"{PATTERN}the even positions are nearly empty. {REMEDY} If nobody looked then, write dots there.")
        return
    if isinstance(data, ArrayHistories) or not _shows_pairs(data.codes[data.freq > 0]):
        return
    message = f"{PATTERN}they hold no death (a 2), and {NO_RETURN}{REMEDY} If no animal was found dead, fit CJS."
    if data.freq.sum() < FEWEST_REFUSED:
        warn(message)
    elif legacy is None or not legacy.keeps(message):
        raise DataError(message)
