"""Reading 0/1/2 histories: their codes, their first and last captures, and their recoveries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ONE, TWO, ZERO, present

NO_RELEASES = "No animal was released before the last occasion, so the data say nothing about survival."


def first_and_last(seen: Array) -> tuple[Array, Array]:
    """Return the first and the last True column of each row."""
    first = seen.argmax(axis=1)
    last = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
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
        codes = data.codes
        first, final = first_and_last(codes > ZERO)
        found = np.zeros(len(codes), bool)
        if dead is not None and (deaths := codes == dead).any():
            found = deaths.any(axis=1)
            death = deaths.argmax(axis=1)
            refuse_rows(data, found & (death == first), "is found dead before it was ever caught alive. Correct it.")
            refuse_rows(data, found & (death < final), "has an encounter after its death. Correct it.")
        stop = np.where(found | data.lost, final, data.n_occasions - 1)
        return cls(first, final - found, stop.astype(np.int16), found)

    def take(self, rows: Array) -> Records:
        """Return the records of some rows."""
        return Records(*(column[rows] for column in self))

    def known_until(self, n_occasions: int) -> Array:
        """Return the first occasion at which each animal is no longer part of the study: one removed has no state."""
        return np.where(self.found, n_occasions, self.stop + 1)

    def refuse_no_releases(self, data: CaptureHistories) -> None:
        """Refuse data in which no animal was followed for an interval."""
        if not data.freq[self.stop > self.first].any():
            raise DataError(NO_RELEASES)


class Trials(NamedTuple):
    """Releases that are followed for one interval: the row of the data and the slot of each, and what became of it.

    `outcome` is 0 for no encounter, 1 for alive and 2 for dead, and `chances` (n, 3) has the probability of each.
    """

    row: Array
    slot: Array
    outcome: Array
    chances: Array
