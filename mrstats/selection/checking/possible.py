"""Counting the histories that a study could have given, for the degrees of freedom of Fletcher's c-hat."""

from __future__ import annotations

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.codes import DOT, ZERO
from mrstats.problem.family import FIRST_CAPTURE
from mrstats.selection.checking.setting import MadeUp, Setting

MOST_LISTED = 20_000  # c-hat depends on the count only through count / (count - parameters), which is then about 1
IMPOSSIBLE = -200.0  # a log-probability below which a history is ruled out; some kernels stop short of minus infinity
MOST_WAYS = 1e100  # keeps the count of a long study finite; by then it has no effect on c-hat
NEW, MARKED = range(2)


def count_possible(setting: Setting, rows: Array, cohort: Array) -> float:
    """Return the number of histories that are possible, summed over the cohorts of the data's `rows`."""
    space = _Space(setting, rows, cohort)
    if any(design.cells.rules for design in setting.problem.designs.values()):
        try:
            if (found := space.listed()) is not None:
                return found
        except DataError:  # the model cannot evaluate some history, such as one that needs a missing covariate
            pass
    return space.unrestricted()


class _Space:
    """What could happen to the animals of each cohort, given the effort and the rates of loss.

    `lose` and `keep` (n_cohorts, 2, n_occasions, n_codes) say whether a new or a marked animal that is caught could be
    lost and released, and `begins` (n_cohorts, n_occasions, n_codes) where a history could begin.
    """

    def __init__(self, setting: Setting, rows: Array, cohort: Array) -> None:
        self.setting = setting
        self.live = np.array(setting.live, np.uint8)
        self.examples = examples = rows[np.unique(cohort, return_index=True)[1]]
        rates = setting.problem.loss_rates
        member = np.zeros((len(examples), len(rates.table)))
        member[cohort, rates.group[rows]] = 1
        table = rates.table[..., rates.state[self.live]]
        self.lose = np.tensordot(member, table > 0, 1) > 0
        self.keep = np.tensordot(member, table < 1, 1) > 0
        self.surveyed = ~setting.dots[examples]
        self.searched = setting.searched[examples] & (setting.dead is not None)
        self.begins = self.surveyed[:, :, None].repeat(len(self.live), axis=2)
        if setting.problem.given == FIRST_CAPTURE:
            first = setting.records.first[examples]
            self.begins[:] = False
            self.begins[np.arange(len(examples)), first] = setting.data.codes[examples, first, None] == self.live
        self.recaptures = self.surveyed & bool(setting.again)

    def unrestricted(self) -> float:
        """Return the count if `fixed=` rules nothing out."""
        ways = np.ones(len(self.examples))  # of going on, for an animal at large after the occasion
        total = 0.0
        for t in reversed(range(self.surveyed.shape[1])):
            if_caught = self.lose[:, :, t] + self.keep[:, :, t] * ways[:, None, None]
            total += float((self.begins[:, t] * if_caught[:, NEW]).sum())
            ways = ways + self.recaptures[:, t] * if_caught[:, MARKED].sum(axis=1) + self.searched[:, t]
            ways = np.minimum(ways, MOST_WAYS)
        return total

    def listed(self) -> float | None:
        """Return the count, by growing histories one encounter at a time; None if there are too many.

        A history that ends in a loss has the probability of all that begin as it does, so the dead ends are dropped.
        """
        dead = self.setting.dead
        blank = np.where(self.surveyed, ZERO, DOT).astype(np.uint8)
        cohort = np.zeros(0, int)
        codes = blank[:0]
        total = 0
        for t in range(blank.shape[1]):
            died = np.flatnonzero(self.searched[cohort, t])
            total += self._possible(cohort[died], _with(codes[died], t, dead or 0), False).sum()
            old, old_code = np.nonzero(self.recaptures[cohort, t, None].repeat(len(self.live), axis=1))
            new, new_code = np.nonzero(self.begins[:, t])
            own = np.append(cohort[old], new)
            code = np.append(old_code, new_code)
            if len(own) + len(cohort) > MOST_LISTED:
                return None
            grown = _with(np.vstack([codes[old], blank[new]]), t, self.live[code])
            status = np.where(np.arange(len(own)) < len(old), MARKED, NEW)
            possible = self._possible(own, grown, True)
            total += (possible & self.lose[own, status, t, code]).sum()
            released = possible & self.keep[own, status, t, code]
            cohort = np.append(cohort, own[released])
            codes = np.vstack([codes, grown[released]])
        return float(total + self._possible(cohort, codes, False).sum())

    def _possible(self, cohort: Array, codes: Array, lost: bool) -> Array:
        """Return whether each history is possible where no estimate is on a boundary."""
        if not len(cohort):
            return np.zeros(0, bool)
        problem = self.setting.problem
        data = self.setting.data
        real = problem.units.source  # with these, the data are sure to be enough for the model and its conditions
        rows = np.append(self.examples[cohort], real)
        ends = np.append(np.full(len(cohort), lost), data.lost[real])
        made = MadeUp(problem, rows, np.vstack([codes, data.codes[real]]), ends)
        return made.log_probabilities(problem.coefficients.start)[: len(cohort)] > IMPOSSIBLE


def _with(codes: Array, occasion: int, code: Array | int) -> Array:
    codes = codes.copy()
    codes[:, occasion] = code
    return codes
