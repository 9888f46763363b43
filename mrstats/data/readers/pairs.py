"""From MARK's live-dead pairs to 0/1/2 histories."""

from __future__ import annotations

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.codes import DOT, ONE, TWO, ZERO, decode, is_implied
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.records import Records


def decode_pairs(records: Records, coding: str) -> None:
    """Turn the pairs into 0/1/2 histories, and record their coding and where the dead were searched for.

    Pairs that `to_inp` made from plain histories become those again.
    """
    codes, searched = _from_ldld(records.codes, records.origin)
    records.labels = None
    unpaired = records.memo.unpaired
    death_added = unpaired == "extra" and (codes[:, -1] == TWO).any()  # to the last pair, since the file was written
    if unpaired is None or death_added:
        records.coding = coding
    elif unpaired == "extra":
        codes = codes[:, :-1]
        searched = searched[:, :-1]
    elif unpaired == "zeros":
        codes[(codes[:, -1] == DOT) & searched[:, -1], -1] = ZERO
    records.codes = codes
    if records.coding is not None or not is_implied(searched, codes):
        records.searched_dead = searched


def _from_ldld(pairs: Array, origin: Origin) -> tuple[Array, Array]:
    """Recode live-dead pairs as 0/1/2 histories, and return with them where dead animals were searched for.

    The result has one more position than there are pairs. Nobody looked for live animals there, so it holds a
    dot or a 2.
    """
    if pairs.shape[1] % 2:
        raise DataError(
            f"coding='LDLD' needs a live and a dead position for each occasion, but the history in "
            f"{origin.describe(0)} has an odd length, {pairs.shape[1]}."
        )
    live = pairs[:, 0::2]
    dead = pairs[:, 1::2]
    died = dead == ONE
    _check_pairs(pairs, died, origin)
    codes = np.full((len(pairs), live.shape[1] + 1), DOT, np.uint8)
    codes[:, :-1] = live
    codes[:, 1:][died] = TWO
    unsearched = dead == DOT
    if not unsearched.any():
        return codes, np.ones((1, codes.shape[1]), bool)
    return codes, np.column_stack([np.ones(len(codes), bool), ~unsearched])


def _check_pairs(pairs: Array, died: Array, origin: Origin) -> None:
    live = pairs[:, 0::2]
    dead = pairs[:, 1::2]
    seen = live > ZERO
    dead_by = np.logical_or.accumulate(died, axis=1)
    after_death = np.zeros_like(died)
    after_death[:, 1:] = dead_by[:, :-1] & (seen | died)[:, 1:]
    for fault, cause in (
        (dead > ONE, "a dead position that is not 0, 1 or a dot"),
        (live == TWO, "a 2 in a live position, which would be taken for a death,"),
        (after_death, "an encounter after a death"),
        (died & ~np.logical_or.accumulate(seen, axis=1), "a death with no live capture before it"),
    ):
        if fault.any():
            row, pair = np.argwhere(fault)[0]
            raise DataError(
                f"The history {quote(decode(pairs[[row]])[0])} in {origin.describe(row)} has {cause} in pair "
                f"{pair + 1}. Correct it, or leave out coding='LDLD' if these are not live-dead pairs."
            )
