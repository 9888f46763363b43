"""The robust design as a trellis, and as the rows of a `PeriodKernel`, which is faster where there is no entry.

A layer holds the states during one primary period. The codes have a column for each secondary occasion, then one for
each primary period and, in the full-capture likelihood, another for each that can pin down the period of entry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mrstats._ext import HMMKernel, PeriodKernel
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.models.parts.chains import ENDED, GONE, MISSED, SEEN, UNSEEN
from mrstats.models.parts.trellis import ANY, RESCALE_AFTER, Segment, Trellis, after
from mrstats.models.robust.periods import Periods

INSIDE, OUTSIDE, DEAD, WAITING = range(4)
STATES = ("inside", "outside", "dead", "not entered")
CAUGHT, NOT_CAUGHT, RECAUGHT, NOT_RECAUGHT = range(1, 5)  # on a secondary occasion, unless the record has ENDED
ANY_TIME, NOW, LATER = range(3)  # of entry
KNOWN_ALIVE, KNOWN_INSIDE = 1, 2  # in a period, for a PeriodKernel


@dataclass
class Chain:
    """The shape of the model: what decides its trellis.

    `behaviour` gives p a second slot on each occasion but a period's first, for an animal already caught in it.
    `lead_in` gives the gammas a slot before the first interval.
    """

    periods: Periods
    moves: bool
    behaviour: bool
    entry: bool
    lead_in: bool

    @cached_property
    def p_occasion(self) -> Array:
        """The occasion of each slot of p."""
        occasion = np.arange(self.periods.n)
        return np.repeat(occasion, 1 + self.behaviour * ~np.isin(occasion, self.periods.edges))

    @cached_property
    def p_slot(self) -> Array:
        """The first slot of p on each occasion, and the number of slots."""
        return np.searchsorted(self.p_occasion, np.arange(self.periods.n + 1))

    @cached_property
    def is_first(self) -> Array:
        """Whether each slot of p is for an animal not yet caught in the period."""
        return np.diff(self.p_occasion, prepend=-1) > 0

    @property
    def n_slots(self) -> dict[str, int]:
        """The kernel's parameters, in order."""
        k = self.periods.n_primaries
        own = {"phi": k - 1, "gamma2": k - 1 + self.lead_in, "gamma1": k - 1 + self.lead_in, "p": len(self.p_occasion)}
        return own | ({"entry": k, "inside": k} if self.entry else {})

    @property
    def layers(self) -> Array:
        """The layer of each primary period; long periods have more, for rescaling."""
        return np.append(0, np.cumsum(-(-np.diff(self.periods.edges) // RESCALE_AFTER)))[:-1]

    def codes(self, caught: Array, stop: Array) -> Array:
        """Return the kernel's codes, given `caught` (n, n_occasions) and the occasion at which each record stops."""
        periods = self.periods
        detections = np.where(caught, np.uint8(CAUGHT), np.uint8(NOT_CAUGHT))
        if self.behaviour:
            detections[self._caught_earlier(caught)] += RECAUGHT - CAUGHT
        detections[np.arange(periods.n) > stop[:, None]] = ENDED
        seen = periods.any_in_primary(caught)
        later = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        ended = periods.edges[:-1] > stop[:, None]
        primaries = np.select([seen, later, ended], [SEEN, MISSED, ENDED], GONE).astype(np.uint8)
        columns = [detections, primaries]
        if self.entry:
            columns.append(np.full_like(primaries, ANY_TIME))
        return np.ascontiguousarray(np.hstack(columns).T)

    def _caught_earlier(self, caught: Array) -> Array:
        """Return whether each (row, occasion) follows a capture in the same period."""
        earlier = np.cumsum(caught, axis=1, dtype=np.int16) - caught
        return np.asarray(earlier > earlier[:, self.periods.edges[self.periods.primary]])

    def outcomes(self, caught: Array, stop: Array) -> Array:
        """Return 1 for a capture, -1 for a miss and 0 for neither, shape (slots of p, n)."""
        outcomes = 2 * caught.astype(np.int8) - 1
        outcomes *= np.arange(self.periods.n) <= stop[:, None]
        if self.behaviour:
            applies = self._caught_earlier(caught)[:, self.p_occasion] != self.is_first
            outcomes = outcomes[:, self.p_occasion] * applies
        return np.ascontiguousarray(outcomes.T)

    def period_kernel(
        self, outcomes: Array, seen: Array, divided: Array, trellis: Callable[[], HMMKernel] | None = None
    ) -> PeriodKernel:
        """Return the kernel of rows that were `seen`, shape (n, n_primaries). `PeriodKernel` has the rest."""
        periods = self.periods
        seen = np.ascontiguousarray(seen.T)
        alive = np.logical_or.accumulate(seen[::-1])[::-1]
        known = np.where(seen, np.int8(KNOWN_INSIDE), alive * np.int8(KNOWN_ALIVE))
        in_period = np.arange(periods.n) - periods.edges[periods.primary]
        edges = self.p_slot[np.append(in_period % RESCALE_AFTER == 0, True)]
        stages = np.append(self.layers, len(edges) - 1)
        return PeriodKernel(edges, stages, self.is_first, outcomes, known, divided, trellis)

    def histories_kernel(self, caught: Array, stop: Array, divided: bool) -> PeriodKernel:
        """Return the kernel of whole histories without entry; if `divided`, each is given that it was seen at first."""
        seen = self.periods.any_in_primary(caught)
        trellis = partial(self._on_trellis, caught, stop, divided)
        return self.period_kernel(self.outcomes(caught, stop), seen, np.full(len(caught), divided), trellis)

    def _on_trellis(self, caught: Array, stop: Array, divided: bool) -> HMMKernel:
        return (self.trellis if divided else self._trellis(None)).kernel(self.codes(caught, stop))

    def inside_at(self, codes: Array, t: int) -> Array:
        """Return codes that also say that the animal was inside in period `t`."""
        codes = codes.copy()
        codes[self.periods.n + t] = SEEN
        return codes

    def alive_at(self, codes: Array, t: int) -> Array:
        """Return codes that also say that the animal had entered by period `t`, and was alive then."""
        codes = codes.copy()
        column = self.periods.n + t
        codes[column, codes[column] == GONE] = MISSED
        codes[column + self.periods.n_primaries] = NOW
        return codes

    def entering_at(self, codes: Array, t: int) -> Array:
        """Return codes that also say that the animal entered in period `t`."""
        codes = codes.copy()
        column = self.periods.n + self.periods.n_primaries
        codes[column : column + t] = LATER
        codes[column + t] = NOW
        return codes

    @cached_property
    def trellis(self) -> Trellis:
        """The trellis of the histories. Without entry, each is given that it was seen in its first period."""
        return self._trellis(self._seen_in)

    def trellis_given(self, period: int) -> Trellis:
        """Return the trellis without entry, over the chance of being seen in `period` if it was."""
        return self._trellis(lambda segment, _: self._if_seen_in(segment, period))

    def _trellis(self, condition: Callable[[Segment, int], None] | None) -> Trellis:
        """Return the trellis, in which `condition` adds the edges of the divisor of those that start in a period."""
        periods = self.periods
        trellis = Trellis(3 + self.entry, self.n_slots)
        if self.entry:
            self._enter(trellis.entry(), 0, 0)
        for t in range(periods.n_primaries):
            if not self.entry:
                trellis.entry().edge(0, after(INSIDE))
                if condition is not None:
                    condition(trellis.condition(), t)
            for begin in range(periods.edges[t], periods.edges[t + 1], RESCALE_AFTER):
                step = trellis.step()
                end = min(begin + RESCALE_AFTER, periods.edges[t + 1])
                inside = self._detect(step, begin, end)
                if end == periods.edges[t + 1] and t + 1 < periods.n_primaries:
                    self._move(step, inside, t)
                else:
                    for state, node in enumerate([inside, *range(OUTSIDE, trellis.n_states)]):
                        step.edge(node, after(state))
        return trellis

    def seen_kernel(self, n_rows: int) -> HMMKernel:
        """Return a kernel for the chance of being seen, if inside, in the period at which a block starts."""
        trellis = Trellis(1, self.n_slots)
        for t in range(self.periods.n_primaries):
            self._seen_in(trellis.entry(), t)
        return trellis.kernel(np.zeros((1, n_rows), np.uint8))

    def _if_seen_in(self, segment: Segment, t: int) -> None:
        column = self.periods.n + t
        segment.edge(0, after(0), column=column, yes=UNSEEN)
        self._seen_in(segment, t, segment.edge(0, segment.node(), column=column, yes=[SEEN]))

    def _seen_in(self, segment: Segment, t: int, unseen: int = 0) -> None:
        _seen_at_any(segment, self.first_slots(t), unseen)

    def first_slots(self, t: int) -> Array:
        """Return the slots of p in which an animal can be caught for the first time in period `t`."""
        return self.p_slot[self.periods.edges[t] : self.periods.edges[t + 1]]

    def _detect(self, step: Segment, begin: int, end: int) -> int:
        node = INSIDE
        for occasion in range(begin, end):
            slot = self.p_slot[occasion]
            target = step.node()
            step.edge(node, target, ("p", slot), column=occasion, yes=(CAUGHT, ENDED), no=(NOT_CAUGHT, ENDED))
            if self.p_slot[occasion + 1] > slot + 1:
                step.edge(node, target, ("p", slot + 1), column=occasion, yes=[RECAUGHT], no=[NOT_RECAUGHT])
            node = target
        return node

    def _move(self, step: Segment, inside: int, t: int) -> None:
        column = self.periods.n + t + 1
        step.edge(DEAD, after(DEAD), column=column, yes=(GONE, ENDED))
        alive = [(inside, "gamma2")]
        if self.moves:
            alive.append((OUTSIDE, "gamma1"))
        for node, gamma in alive:
            step.edge(node, after(DEAD), ("phi", t), column=column, no=(GONE, ENDED))
            survivor = step.edge(node, step.node() if self.moves else after(INSIDE), ("phi", t))
            if self.moves:
                step.edge(survivor, after(INSIDE), (gamma, t + self.lead_in), no=ANY)
                step.edge(survivor, after(OUTSIDE), (gamma, t + self.lead_in), column=column, yes=UNSEEN)
        if self.entry:
            self._enter(step, WAITING, t + 1)

    def _enter(self, segment: Segment, waiting: int, t: int) -> None:
        column = self.periods.n + t
        when = self.periods.n + self.periods.n_primaries + t
        recruit = segment.edge(waiting, segment.node(), ("entry", t), column=when, yes=(ANY_TIME, NOW))
        late = segment.edge(waiting, segment.node(), ("entry", t), column=when, no=(ANY_TIME, LATER))
        segment.edge(recruit, after(INSIDE), ("inside", t))
        segment.edge(recruit, after(OUTSIDE), ("inside", t), column=column, no=UNSEEN)
        segment.edge(late, after(WAITING), column=column, yes=UNSEEN)


def _seen_at_any(segment: Segment, slots: Iterable[int], unseen: int) -> None:
    for slot in slots:
        segment.edge(unseen, after(0), ("p", slot))
        unseen = segment.edge(unseen, segment.node(), ("p", slot), no=ANY)


def seen_once_kernel(n_slots: int, n_rows: int) -> HMMKernel:
    """Return a kernel for the chance of being caught at all, whose one parameter is p on some occasions."""
    trellis = Trellis(1, {"p": n_slots})
    _seen_at_any(trellis.entry(), range(n_slots), 0)
    return trellis.kernel(np.zeros((1, n_rows), np.uint8))


def recruits_inside(leave: Array, stay_out: Array, one_step: bool) -> Array:
    """Return what a RecruitKernel passes on, given gammas of shape (n_primaries, m)."""
    share = (1 - stay_out) / (1 - stay_out + leave + TINY)
    if not one_step:
        return share
    for t in range(1, len(share)):
        share[t] = share[t - 1] * (1 - leave[t]) + (1 - share[t - 1]) * (1 - stay_out[t])
    return share
