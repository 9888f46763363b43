"""Reading 0/1/2 histories: first and last captures, recoveries, and occasions at which nobody looked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, TWO, ZERO, present


def first_and_last(seen: Array) -> tuple[Array, Array]:
    """Return the first and the last True column of each row."""
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    return first.astype(np.int16), last.astype(np.int16)


def refuse_rows(data: CaptureHistories, bad: Array, problem: str) -> None:
    """Raise an error that names the first of the rows `bad`, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        more = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
        history = data.codes[row].tobytes().decode()
        raise DataError(f"The history {history} in {data.describe_row(row)}{more} {problem}")


def never_recaptured(data: CaptureHistories) -> str | None:
    """Return a warning for a model of abundance, if no animal was caught twice."""
    if ((data.codes > ZERO).sum(axis=1)[data.freq > 0] > 1).any():
        return None
    if data.lost[data.freq > 0].all():  # a removal study, whose falling catches show it instead
        return None
    return "No animal was caught twice, so the data cannot show how many were missed. The abundance means nothing."


def check_codes(data: CaptureHistories, model: str, allowed: str) -> None:
    """Refuse detection codes other than `allowed`. Data with a single code, of any kind but 2, mean "seen" by it."""
    if data.codes.max() <= ONE:
        return
    found = set(present(data.codes)) - set(".0")
    unknown = sorted(found - set(allowed))
    if unknown and (len(found) > 1 or found == {"2"}):
        advice = "Use MultiState if the codes are states, or recode them."
        if unknown == ["2"]:
            advice = (
                "Use MRR if 2 means found dead, MultiState if it is a state, or a negative freq for a loss on capture."
            )
        problem = f"has the code {unknown[0]!r}, and {model} takes only {', '.join('0' + allowed)} and '.'. {advice}"
        refuse_rows(data, (data.codes == ord(unknown[0])).any(axis=1), problem)


class Records(NamedTuple):
    """For each history: its first capture, when it was last known alive, where it ends, and if it was found dead."""

    first: Array
    last: Array
    stop: Array
    found: Array

    @classmethod
    def of(cls, data: CaptureHistories, dead: int | None = TWO) -> Records:
        """Read histories in which the code `dead` is a recovery, refusing any that are out of order."""
        codes, end = data.codes, data.n_occasions - 1
        first, final = first_and_last(codes > ZERO)
        found = np.zeros(len(codes), bool)
        if dead is not None and (deaths := codes == dead).any():
            found = deaths.any(axis=1)
            death = deaths.argmax(axis=1)
            refuse_rows(data, found & (death == first), "is found dead before it was ever caught alive. Correct it.")
            refuse_rows(data, found & (death < final), "has an encounter after its death. Correct it.")
        return cls(first, final - found, np.where(found | data.lost, final, end).astype(np.int16), found)

    def take(self, rows: Array) -> Records:
        """Return the records of some rows."""
        return Records(*(column[rows] for column in self))

    def known_until(self, n_occasions: int) -> Array:
        """Return the first occasion at which each animal is no longer part of the study: one removed has no state."""
        return np.where(self.found, n_occasions, self.stop + 1)

    def start_values(self, weights: Array, recaptures: Array, intervals: Array) -> dict[str, float]:
        """Return rough values of phi, p, r and f, at which every history is possible."""
        survived = weights @ (self.last - self.first) + 1
        ended, found = weights @ (self.stop > self.last) + 1, weights @ self.found + 0.5
        seen = weights @ recaptures + 0.5
        phi = np.clip((1.3 * survived + 0.3 * ended) / (1.3 * survived + ended), 0.5, 1 - 0.3 / (len(intervals) + 1))
        r = np.clip(found / ended, 0.01, 0.8)
        # Brownie's f must leave room for survival in the shortest interval.
        per_unit = float(np.clip(phi ** (1 / intervals.mean()), 1e-6, 1 - 1e-9))
        f = r * (1 - per_unit ** intervals.min())
        return {"phi": per_unit, "p": np.clip(0.85 * seen / survived, 0.02, 0.8), "r": r, "f": f}


class Trials(NamedTuple):
    """Releases that are followed for one interval: the row of the data and the slot of each, and what became of it.

    `outcome` is 0 for no encounter, 1 for alive and 2 for dead, and `chances` (n, 3) has the probability of each.
    """

    row: Array
    slot: Array
    outcome: Array
    chances: Array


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
            return cls(np.zeros(data.n_occasions, bool), None)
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
