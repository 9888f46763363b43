"""Choosing all smoothing parameters together, by REML or AICp.

Near a fit the log-likelihood is almost quadratic, so either criterion can be minimised over the smoothing with linear
algebra alone. The model is then refitted at that choice, and the two steps alternate until they agree. The criteria
also depend on how the information changes as the estimates move; that *tilt* is added once the search is close.
Sparse data give a criterion several dips that no one fit foretells, so there a *survey* by refits follows.
"""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.optimise import FIRM, MAX_STEPS, Optimum, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.anchor import Anchor
from mrstats.estimate.smoothing.local import Goal, Height, Local
from mrstats.estimate.smoothing.minima import descend, rivals, scanned
from mrstats.estimate.smoothing.survey import Point, Survey, is_small, is_sparse
from mrstats.estimate.smoothing.tilt import Tilt

STIFFEST = 1e14  # stands in for infinite smoothing

# Gains in a criterion, on the scale of the log-likelihood.
CLOSE = 0.3  # with less than this left, the tilt matters
SETTLED = 1e-4  # and with less than this, no estimate would change visibly
NO_WORSE = 1e-5  # a refit may lose this much, which is the error of a criterion from numerical derivatives
SURPRISE = 2e-3  # if predictions are out by more, the tilt has changed
GREAT_SURPRISE = 0.02  # and by more than this, enough to pay for a costly one, and to trust no step unseen

# Steps in log smoothing.
FIRST_REACH = 6.0  # how far down the quadratic likelihood is trusted at first
FURTHER_UP = 4  # it is trusted this many times as far up, where the estimates only shrink
RETREAT = 5  # the reach is cut to one part in this many of a step that failed
SHORTEST = 0.02  # too short to matter
SHORT_STEP = 0.7  # over less, the criterion keeps its shape
BELOW_DIP = 3.0  # a rival is followed no further down, since without a penalty the local criterion may have no floor

SHORT_MOVE = 0.5  # in standard errors: over less, the information changes too little to alter the choice
MOST_ATTEMPTS = 40  # at a better smoothing; a search that needs more has not settled
SCANS = 3  # in as many first attempts each axis is scanned, while the fit is far from its last


def _bounds(goal: Goal, rho: Array, reach: float) -> tuple[Array, Array]:
    return np.maximum(goal.low, rho - reach), np.minimum(goal.high, rho + FURTHER_UP * reach)


class _Search:
    """The search for one likelihood's smoothing, from the fit `anchor` at the log smoothing `rho`."""

    def __init__(self, likelihood: Likelihood, goal: Goal, rho: Array, anchor: Anchor, max_steps: int) -> None:
        self.likelihood = likelihood
        self.goal = goal
        self.max_steps = max_steps
        self.sparse = is_sparse(likelihood, goal.c_hat)
        self.thorough = self.sparse and is_small(likelihood)  # whether to spare no refit or tilt
        self.rho = rho
        self.anchor = anchor
        self.local = anchor.local(goal)
        height = self.local(rho)
        self.value = height.value
        self.height: Height | None = height  # at `rho`, until the tilt changes
        self.reach = FIRST_REACH
        self.tilt: Tilt | None = None
        self.tilted_at = np.inf  # the criterion where the tilt was last measured
        self.surprise = 0.0  # how far the predictions have been out since then, in all
        self.misled = False  # whether some refit has been far from what the tilted criterion predicted
        self.stuck = False  # whether it ended with a gain still promised, though its refits converged

    @property
    def point(self) -> Point:
        """Where the search is."""
        return Point.at(self.goal, self.rho, self.anchor)

    def run(self, scans: int, confirm: bool, look_afar: bool = True) -> tuple[Array, Optimum, bool]:
        """Return the smoothing, the fit there and whether it settled. Without `confirm`, it may lack information."""
        blocked = False  # whether the last refit failed
        for attempt in range(MOST_ATTEMPTS):
            proposal, predicted = self._propose(scan=attempt < scans)
            may_end = self.value - predicted < SETTLED or (not confirm and self._is_last(proposal))
            if may_end and look_afar:
                proposal, predicted = self._best_dip(proposal, predicted)
                look_afar = False
            settled = self.value - predicted < SETTLED
            if settled or self.reach < SHORTEST:  # refits that fail are no sign of a minimum
                self.stuck = not (settled or blocked)
                return np.exp(self.rho), self.anchor.optimum, settled or not blocked

            theta = self.local.estimates(proposal)
            penalty = self.goal.penalty(proposal)
            if may_end and not confirm and self._is_last(proposal):
                optimum = self.anchor.climb(self.likelihood, theta, penalty, self.max_steps)
                if optimum is not None:
                    return np.exp(proposal), optimum, True
            trial = self.anchor.refit(self.likelihood, theta, penalty, self.max_steps)
            blocked = trial is None
            if trial is not None and self._accept(proposal, trial, predicted):
                continue
            self.misled = True
            if self.tilted_at != self.value:
                self._measure_tilt(proposal)
            else:
                self.reach = min(self.reach, np.abs(proposal - self.rho).max()) / RETREAT
        self.stuck = not blocked
        return np.exp(self.rho), self.anchor.optimum, False

    def _propose(self, scan: bool) -> tuple[Array, float]:
        """Return the best log smoothing that the local criterion offers, and its value."""
        bounds = _bounds(self.goal, self.rho, self.reach)
        if scan:
            proposal, predicted = descend(self.local, scanned(self.local, self.rho, *bounds), *bounds)
        else:
            proposal, predicted = descend(self.local, self.rho, *bounds, self.height)
        if self.value - predicted >= CLOSE:
            return proposal, predicted
        stale = self.tilt is None or self.tilted_at - self.value > CLOSE
        if stale:
            self._measure_tilt(proposal)
        if stale or self._cover(self.local.headings(proposal)):
            return descend(self.local, proposal, *bounds)
        return proposal, predicted

    def _measure_tilt(self, proposal: Array) -> None:
        self.tilt = Tilt(self.likelihood, self.anchor, self.local)
        self.tilted_at = self.value
        self.surprise = 0.0
        self._cover(self.local.headings(proposal))

    def _cover(self, moves: Array) -> bool:
        """Make the criterion's tilt right along each row of `moves`, and return whether that changed it."""
        assert self.tilt is not None
        changed = self.tilt.cover(moves)
        if self.local.tilt is not self.tilt.vector:
            self.local.tilt = self.tilt.vector
            self.height = None
        return changed

    def _best_dip(self, best: Array, least: float) -> tuple[Array, float]:
        """Return the best minimum, counting those that lie beyond a ridge from the one at `best`."""
        local = self.local
        goal = self.goal
        for trial in list(rivals(local, best)):
            low = np.maximum(goal.low, np.minimum(trial, goal.middle) - BELOW_DIP)
            found, value = descend(local, trial, low, goal.high)
            if value < least + CLOSE and self._cover(local.move(found)[None]):
                least = local(best).value
                found, value = descend(local, found, low, goal.high)
            if value < least:
                best = found
                least = value
        return best, least

    def _is_last(self, proposal: Array) -> bool:
        """Whether `proposal` is so near a fit with its own tilt that another look from there would not change it."""
        if self.sparse or self.misled or self.tilt is None or not self.tilt.is_cheap:
            return False
        if self.tilted_at != self.value or np.abs(proposal - self.rho).max() > SHORT_STEP:
            return False
        move = self.local.move(proposal)
        return bool(move @ self.local.information @ move < SHORT_MOVE**2)

    def _accept(self, rho: Array, anchor: Anchor, predicted: float) -> bool:
        """Go on from another fit if it is no worse, and return whether it was."""
        local = anchor.local(self.goal)
        local.tilt = self.local.tilt
        height = local(rho)
        if self.anchor.optimum.converged and not height.value < self.value + NO_WORSE:
            return False
        self.rho = rho
        self.anchor = anchor
        self.local = local
        self.value = height.value
        self.height = height
        if self.tilt is not None:
            error = abs(height.value - predicted)
            self.surprise += error
            if self.surprise > (SURPRISE if self.tilt.is_cheap or self.thorough else GREAT_SURPRISE):
                self.tilted_at = np.inf
            self.misled |= error > GREAT_SURPRISE
        return True


def _surveyed(search: _Search, settled: bool) -> tuple[Array, Optimum, bool]:
    """Return the best end of a finished `search` and of others, which start in the dips that refits show."""
    survey = Survey(search.likelihood, search.goal, search.max_steps)
    best = search.point
    stuck = search.stuck
    for axis in range(len(best.rho)):
        for dip in survey.dips(best, axis):
            other = _Search(search.likelihood, search.goal, dip.rho, dip.anchor, search.max_steps)
            if other.run(scans=0, confirm=True, look_afar=False)[2] and other.value < best.value - SETTLED:
                best = other.point
                stuck = other.stuck
                settled = True
    if stuck:
        best, is_lowest = survey.polished(best)
        settled |= is_lowest
    return np.exp(best.rho), best.anchor.optimum, settled


def _from_start(
    likelihood: Likelihood, goal: Goal, rho: Array, start: WarmStart | None, max_steps: int, confirm: bool
) -> tuple[Array, Optimum, bool]:
    optimum = maximise(likelihood, goal.penalty(rho), start, max_steps=max_steps)
    if optimum.information is None:
        return np.exp(rho), optimum, False
    search = _Search(likelihood, goal, rho, Anchor.at(likelihood, optimum), max_steps)
    smoothing, optimum, settled = search.run(SCANS, confirm)
    if search.thorough and optimum.converged and (settled or search.stuck):
        return _surveyed(search, settled)
    return smoothing, optimum, settled


def select_smoothing(
    likelihood: Likelihood,
    criterion: str,
    start: WarmStart | None,
    max_steps: int,
    initial: Array | None = None,
    c_hat: float = 1.0,
) -> tuple[Array, Optimum, bool]:
    """Return the smoothing that "reml" or "aicp" chooses, the fit there, and whether the search settled."""
    goal = Goal(likelihood.coefficients, criterion, c_hat)
    rho = goal.middle if initial is None else goal.log_of(initial)
    smoothing, optimum, settled = _from_start(likelihood, goal, rho, start, max_steps, confirm=True)
    if optimum.converged and optimum.spectrum().weakest > FIRM:  # so it may have come without `maximise`
        optimum.sharpen(likelihood)
    return smoothing, optimum, settled


class Reselection:
    """Chooses the smoothing again for replicates of the data behind one fit.

    A replicate has much the same information as the data. With that and its own score, the first fit is already near
    its choice, unless the data are sparse.
    """

    def __init__(self, likelihood: Likelihood, goal: Goal, smoothing: Array, optimum: Optimum) -> None:
        self.goal = goal
        self.smoothing = smoothing
        self.anchor = Anchor.at(likelihood, optimum)
        self.start = optimum.warm_start(likelihood)

    def __call__(self, replicate: Likelihood) -> tuple[Array, Optimum, bool]:
        """Return what `select_smoothing` does, though the fit may lack its information."""
        goal = self.goal
        if replicate.coefficients is not goal.coefficients:
            goal = Goal(replicate.coefficients, goal.criterion, goal.c_hat)
        rho = goal.log_of(self.smoothing)
        near = self._near_choice(replicate, goal, rho)
        if near is None:
            return _from_start(replicate, goal, rho, self.start, MAX_STEPS, confirm=False)
        return _Search(replicate, goal, *near, MAX_STEPS).run(scans=0, confirm=False)

    def _near_choice(self, replicate: Likelihood, goal: Goal, rho: Array) -> tuple[Array, Anchor] | None:
        """Return the log smoothing that the original's information suggests, with the fit there if that is regular."""
        if not self.anchor.regular or is_sparse(replicate, goal.c_hat):
            return None
        theta = self.anchor.optimum.theta
        llf, score = replicate.objective(theta)
        if not np.isfinite(llf + score.sum()):
            return None
        local = Local(goal, theta, llf, score, self.anchor.information)
        bounds = _bounds(goal, rho, FIRST_REACH)
        guess = descend(local, scanned(local, rho, *bounds), *bounds)[0]
        if (guess < np.minimum(rho, goal.middle) - BELOW_DIP).any():
            return None
        rho = guess
        found = self.anchor.regular_refit(replicate, local.estimates(rho), goal.penalty(rho), MAX_STEPS)
        return None if found is None else (rho, found)
