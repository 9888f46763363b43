"""What a model's `llf` is the probability of, and in what units, worked out from the contents of its data.

Each animal gets a 64-bit key from its record, and a set of animals gets the sum of their keys. So nothing depends on
the order of the rows, on whether equal rows are merged, or on the names of columns, levels and states.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ONE, TWO, ZERO, present
from mrstats.design.units import Variable, columns_of
from mrstats.problem.fieldwork.groups import Groups

SAME_UNITS = 1e-9  # of a covariate's range: more than centring it or writing it to a file can change a value by


@dataclass(frozen=True)
class Subject:
    """What a model says of its own likelihood.

    Attributes
    ----------
    kind : str
        The family and what it conditions on, in words that hold no name of the user's.
    groups : tuple of str
        The covariates that split the animals into groups, if each group has a term for its number seen.
    detail : str
        The rest of the description, for messages only.
    given : ndarray of bool or None, shape (n_rows, k)
        What the likelihood takes as known about each row of the data, besides its history.
    measured : ndarray or None, shape (n_rows, n_occasions)
        Values whose density is a part of the likelihood, with NaN where there is none.
    options : mapping
        Those that give any formulas this subject, where it depends on the variables in use.
    """

    kind: str
    groups: tuple[str, ...] = ()
    detail: str = ""
    given: Array | None = field(default=None, compare=False)
    measured: Array | None = field(default=None, compare=False)
    options: Mapping[str, object] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return self.kind + self.detail


@dataclass(frozen=True, eq=False)
class Identity:
    """Two log-likelihoods can be compared only if their identities have no `difference`.

    Attributes
    ----------
    subject : Subject
    histories, records, groups : int
        Digests of the histories with their losses and dots; of those with what is given and the ranks of what is
        measured; and of those within each group.
    spacing : ndarray
        The distinct measured values, less the least: a density changes with the unit, but not with the origin.
    """

    subject: Subject
    histories: int
    records: int
    groups: int
    spacing: Array

    @classmethod
    def of(cls, data: CaptureHistories, subject: Subject) -> Identity:
        """Work out the identity of a likelihood of `data`."""
        histories = history_keys(data)
        records = histories
        spacing = np.zeros(0)
        if subject.given is not None:
            records = keyed(records, _words(np.packbits(subject.given, axis=1)))
        if subject.measured is not None:
            values = np.where(data.freq[:, None] > 0, subject.measured, np.nan)
            ranks = Variable.of(values)
            records = keyed(records, columns_of(ranks.codes))
            spacing = ranks.levels[~np.isnan(ranks.levels)] - np.nanmin(values)
        own = Groups.of_rows(data, subject.groups)
        totals = sums(records, data.freq, own.index, len(own))
        groups = int(_scrambled(totals[totals != 0]).sum())
        return cls(subject, _total(histories, data.freq), _total(records, data.freq), groups, spacing)

    def difference(self, other: Identity) -> str | None:
        """Return the first of "histories", "kind", "records", "units" and "groups" that differs, or None."""
        if self.histories != other.histories:
            return "histories"
        if self.subject.kind != other.subject.kind:
            return "kind"
        if self.records != other.records:
            return "records"
        if not np.allclose(self.spacing, other.spacing, rtol=0, atol=SAME_UNITS * self.spacing.max(initial=0.0)):
            return "units"
        return "groups" if self.groups != other.groups else None

    @property
    def digest(self) -> str:
        """Text that is the same in every run, for all but the groups."""
        text = f"{self.subject.kind} {self.records} {self.spacing.sum():.6g}"
        return hashlib.sha256(text.encode()).hexdigest()


def searched_since_last_seen(data: CaptureHistories, searched: Array, dead: int) -> Array:
    """Return where each animal's death could have been reported, at the occasions when that matters."""
    seen = data.codes > ZERO
    occasion = np.arange(data.n_occasions)
    last = data.n_occasions - 1 - seen[:, ::-1].argmax(axis=1)
    removed = data.lost | (data.codes == dead).any(axis=1)
    return np.asarray(searched & (occasion > last[:, None]) & ~removed[:, None])


def history_keys(data: CaptureHistories) -> Array:
    """Return a key for each row's history, dots and loss on capture, whatever its states are called."""
    states = ordered_codes(data)
    codes = data.codes
    if states != "123456789"[: len(states)]:
        table = np.arange(256, dtype=np.uint8)
        table[list(states.encode())] = ONE + np.arange(len(states))
        codes = table[codes]
    return _row_keys(codes, data.lost)


def ordered_codes(data: CaptureHistories) -> str:
    """Return the codes of an encounter in an order that follows from where they occur, and not from their names."""
    used = data.codes if data.freq.all() else data.codes[data.freq > 0]
    found = [code for code in present(used) if ord(code) > ZERO]
    if len(found) < 2:
        return "".join(found)
    seen = np.minimum(data.codes, ONE)

    def pattern(code: str) -> int:
        return _total(_row_keys(np.where(data.codes == ord(code), np.uint8(TWO), seen), data.lost), data.freq)

    return "".join(sorted(found, key=pattern))


def keyed(keys: Array, columns: Iterable[Array]) -> Array:
    """Return keys that also depend on some columns of whole numbers."""
    for column in columns:
        keys = _scrambled(keys ^ column.astype(np.uint64))
    return keys


def sums(keys: Array, freq: Array, group: Array, n_groups: int) -> Array:
    """Return the sum of the keys of each group's animals."""
    totals = np.zeros(n_groups, np.uint64)
    np.add.at(totals, group, keys * freq.astype(np.uint64))
    return totals


def _total(keys: Array, freq: Array) -> int:
    return int(keys @ freq.astype(np.uint64))


def _row_keys(codes: Array, lost: Array) -> Array:
    return keyed(_scrambled(lost.astype(np.uint64)), _words(codes))


def _words(rows: Array) -> Iterable[Array]:
    """Return the columns of a matrix of bytes, eight at a time."""
    padded = np.zeros((len(rows), -(-rows.shape[1] // 8) * 8), np.uint8)
    padded[:, : rows.shape[1]] = rows
    return columns_of(padded.view("<u8"))


def _scrambled(keys: Array) -> Array:
    """Return the output function of SplitMix64. Checkpoints hold these keys, so no library's hash would do."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
