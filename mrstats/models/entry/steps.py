"""The scores from which a Jolly-Seber model counts its parameters, where the animals of a stratum are alike.

A history is a first capture, and then a *step* from each release to the next capture or to none. The chances of each
sum to 1 given the past, so the scores of the possible histories span the same as those of the first captures and steps.
"""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.models.entry.tally import Counts, Form


class Steps:
    """The first captures and the steps that are possible at the coefficients `theta`.

    `form` has a row for each stratum, and `first_units` a unit of each.
    """

    def __init__(self, likelihood: KernelLikelihood, form: Form, first_units: Array, theta: Array) -> None:
        self.likelihood = likelihood
        self.form = form
        self.theta = theta
        coefficients = likelihood.coefficients
        designs = coefficients.designs
        phi = designs["phi"].values(theta[coefficients.slices["phi"]], units=first_units).T
        self.p = designs["p"].values(theta[coefficients.slices["p"]], units=first_units).T
        self.era = np.pad(phi == 0, ((0, 0), (1, 0))).cumsum(axis=1)  # no animal lives from one into the next
        self._cell_rows = {name: designs[name].cell_rows() for name in ("phi", "p", form.name)}

    def first_captures(self, stratum: int) -> tuple[Array, Array]:
        """Return whether an animal can be first caught at each occasion, and the scores of those at which it can."""
        n = self.p.shape[1]
        log_chances, scores = self._scores(stratum, Counts(np.eye(n), np.zeros((n, n - 1, 4))))
        possible = np.isfinite(log_chances)
        return possible, scores[possible]

    def possible_releases(self, stratum: int) -> Array:
        """Return whether an animal can be caught at the start of each interval."""
        new = self.first_captures(stratum)[0]
        era = self.era[stratum]
        alive = np.maximum.accumulate(np.where(new, era, -1)) == era
        return np.asarray(alive & (self.p[stratum] > 0))[:-1]

    def after(self, stratum: int, released: Array) -> Array:
        """Return scores that span those of all the steps from the occasions `released`.

        The log of a step's probability is a term for its release plus one for its recapture. So the shortest step from
        each release and the longest to each recapture are enough.
        """
        p = self.p[stratum]
        era = self.era[stratum]
        certain = (p[:-1] == 1).cumsum()  # no animal is missed at such an occasion
        interval = np.arange(len(released))
        possible = released[:, None] & (p[1:] > 0) & (interval[:, None] <= interval)  # by first and last interval
        possible &= (era[:-1, None] == era[1:]) & (certain[:, None] == certain)
        shortest = possible.cumsum(axis=1) == 1
        longest = possible.cumsum(axis=0) == 1
        first, last = np.nonzero(possible & (shortest | longest))
        if not len(first):
            return np.zeros((0, len(self.theta)))
        counts = np.zeros((len(first), len(interval), 4))
        counts[:, :, 0] = interval == last[:, None]
        counts[:, :, 1] = (interval >= first[:, None]) & (interval < last[:, None])
        return self._scores(stratum, Counts(np.zeros((len(first), len(p))), counts))[1]

    def _scores(self, stratum: int, counts: Counts) -> tuple[Array, Array]:
        """Return the log-probability and the score of each row of `counts`, all of which are in one stratum."""
        coefficients = self.likelihood.coefficients
        n = len(counts.firsts)
        kernel = self.form.take(np.full(n, stratum)).kernel_of(counts, joint=True)
        engine = self.likelihood.engine_for(kernel, np.array([[0, n, stratum, 0]]), np.ones(n))
        log_chances = np.zeros(n)
        by_slot = {k: np.zeros((kernel.n_slots[k], n)) for k in range(len(self._cell_rows))}
        engine.detail(self.theta, by_row_out=log_chances, cell_gradients_out=by_slot)
        scores = np.zeros((n, coefficients.size))
        for k, (name, rows) in enumerate(self._cell_rows.items()):
            scores[:, coefficients.slices[name]] = by_slot[k].T @ rows[coefficients.designs[name].index[stratum]]
        return log_chances, scores
