"""The likelihood of the Jolly-Seber models whose animals are alike, at a cost that does not depend on their number."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mrstats._ext import Objective
from mrstats.common.typing import Array
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.models.entry.lots import InLots, lot_sizes, may_have_ridge
from mrstats.models.entry.steps import Steps
from mrstats.models.entry.tally import EntryTally, Form
from mrstats.models.parts.tally import information_if_large
from mrstats.models.parts.unseen import number_missed

Scores = Callable[[Array, int, np.random.Generator], Array]


class TalliedLikelihood(KernelLikelihood):
    """POPAN's or Pradel's likelihood, from the m-arrays and the numbers first caught.

    Parameters
    ----------
    whole, seen : KernelLikelihood
        The same likelihood with a row for each unit, and each unit's probability of being caught at all.
    tally : EntryTally
    form : Form
        With a row for each stratum.
    """

    def __init__(self, whole: KernelLikelihood, seen: KernelLikelihood, tally: EntryTally, form: Form) -> None:
        super().__init__(whole.coefficients, whole.weights, whole.kernel, whole.names, whole.blocks)
        self.seen = seen
        self.tally = tally
        self.form = form
        self._scores_of_variants: Scores | None = None

    def compile(self) -> Objective:
        """Return the engine on the counts."""
        counts = self.tally.counts(self.weights)
        counted = counts.firsts.any(axis=1) | counts.after.any(axis=(1, 2))  # an empty stratum rules out no value
        return self.engine_for(self.form.kernel_of(counts), self.tally.blocks, np.asarray(counted, float))

    def compile_by_unit(self) -> Objective:
        """Return the engine on the histories."""
        return self.engine()

    def seen_by_stratum(self) -> KernelLikelihood:
        """Return the probability of being caught at all, with a row for each stratum that its animals weight."""
        tally = self.tally
        return KernelLikelihood(self.coefficients, tally.animals, self.form.kernel(None), self.names, tally.blocks)

    def rough_information(self, theta: Array) -> Array | None:
        """Return the `information_if_large` of the counts."""
        return information_if_large(self, theta)

    def coarse(self) -> Likelihood | None:
        """Return POPAN's likelihood `InLots`, if it may have a ridge and has many animals."""
        if "N" not in self.names or not may_have_ridge(self.coefficients):
            return None
        if not np.array_equal(self.tally.counts(self.weights).firsts.sum(axis=1), self.form.seen):
            return None  # a stratum has only a share of its group's binomial
        lots = lot_sizes(self.tally.recaptures)
        return None if lots is None else InLots(self, self._log_missed(), self.form.seen, lots)

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return combinations of the scores of every first capture, and of the steps from the releases made.

        POPAN's are those of the expected numbers first caught. The binomial for the number seen says a little about N
        and the chance of being seen apart from their product. That is no basis for an estimate, so it is not counted.
        """
        present = self.tally.present(self.weights)
        steps = Steps(self, self.form, self.tally.first_units, theta)
        by_size = self._log_size_slopes(theta) if "N" in self.names else None
        released = present.released()
        span = np.zeros((n, len(theta)))
        for stratum in np.flatnonzero(present.firsts.any(axis=1)).tolist():
            firsts = steps.first_captures(stratum)[1]
            if by_size is not None:
                firsts += by_size[stratum]
            elif len(firsts):
                firsts -= firsts.mean(axis=0)  # the chance of being seen cancels in a contrast
            span += _combined(np.vstack([firsts, steps.after(stratum, released[stratum])]), n, rng)
        return span

    def _log_missed(self) -> Array:
        """Return the log of each stratum's number never seen, as a linear function of the coefficients."""
        design = self.coefficients.designs["N"]
        return self.coefficients.embed("N", design.cell_rows()[design.index[:, 0]])

    def _log_size_slopes(self, theta: Array) -> Array:
        """Return the derivatives of the log of each stratum's superpopulation."""
        log_missed = self._log_missed()
        missed = number_missed(log_missed @ theta)
        return (missed / (self.tally.animals + missed))[:, None] * log_missed

    @property
    def possible_scores(self) -> Scores | None:
        """The scores of the steps from any release; those that the model supplies if an occasion's catch was kept."""
        if self.tally.present(self.weights).released().all():
            return None  # `score_span` has them all
        return self._scores_of_any_release if self.tally.always_released else self._scores_of_variants

    @possible_scores.setter
    def possible_scores(self, scores: Scores | None) -> None:
        self._scores_of_variants = scores

    def _scores_of_any_release(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        steps = Steps(self, self.form, self.tally.first_units, theta)
        span = np.zeros((n, len(theta)))
        for stratum in range(len(self.tally.animals)):
            span += _combined(steps.after(stratum, steps.possible_releases(stratum)), n, rng)
        return span


def _combined(scores: Array, n: int, rng: np.random.Generator) -> Array:
    return rng.uniform(-1.0, 1.0, (n, len(scores))) @ scores
