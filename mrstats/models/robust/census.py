"""Counts of the animals in each hidden state, drawn for a posterior of the full-capture likelihood.

Given its individual effect, an animal's path depends only on the primary periods in which it was seen. So animals are
drawn in groups, by multinomials, at a cost that does not grow with M.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.units import distinct
from mrstats.models.robust.chain import DEAD, INSIDE, OUTSIDE, WAITING, Chain
from mrstats.models.robust.layout import RobustLayout
from mrstats.models.robust.values import trellis_values
from mrstats.problem.effects import nodes_given
from mrstats.problem.problem import Problem

COUNTS = ("N", "alive", "recruits")
GROUPS_AT_ONCE = 5000


class Alike(NamedTuple):
    """Animals that are alike at one posterior draw: a unit of each group, its animals, and its parameters (slot, m)."""

    unit: Array
    size: Array
    values: dict[str, Array]


def missed(chain: Chain, p: Array) -> Array:
    """Return the chance that an animal inside is not caught in each primary period, shape (n_primaries, m)."""
    return np.multiply.reduceat(1 - p[chain.p_slot[:-1]], chain.periods.edges[:-1], axis=0)


def _moves(chain: Chain, values: Mapping[str, Array], t: int) -> Array:
    """Return the transition matrices into period `t`, shape (4, 4, m)."""
    entry = values["entry"][t]
    inside = values["inside"][t]
    moves = np.zeros((4, 4, len(entry)))
    moves[WAITING, [INSIDE, OUTSIDE, WAITING]] = entry * inside, entry * (1 - inside), 1 - entry
    moves[DEAD, DEAD] = 1
    if not t:
        return moves
    for state, name in ((INSIDE, "gamma2"), (OUTSIDE, "gamma1")):
        phi = values["phi"][t - 1]
        away = values[name][t - 1 + chain.lead_in]
        moves[state, [INSIDE, OUTSIDE, DEAD]] = phi * (1 - away), phi * away, 1 - phi
    return moves


class Census:
    """Draws whole paths, so that all the counts of one posterior draw agree with one another."""

    def __init__(self, problem: Problem[RobustLayout]) -> None:
        layout = problem.layout
        units = layout.units
        self.problem = problem
        self.seen = layout.seen.T
        self.at_large = layout.occasions.edges[:-1, None] <= layout.stop
        lost = units.data.lost[units.source]
        alike = [np.arange(len(units))] if units.continuous else [units.stratum, lost, *self.seen]
        self.pattern, self.leaders = distinct(alike, len(units))

    def groups(self, designs: Mapping[str, Design], theta: Array, rng: np.random.Generator) -> Alike:
        """Return the groups, after drawing each animal's individual effect given its history."""
        problem = self.problem
        nodes = nodes_given(problem, problem.layout.histories, theta) if problem.effects else None
        sizes = problem.units.weights.astype(np.int64)[:, None]
        if nodes is not None:
            sizes = rng.multinomial(sizes[:, 0], (nodes.posterior / nodes.posterior.sum(axis=0)).T)
        table = np.zeros((len(self.leaders), sizes.shape[1]), np.int64)
        np.add.at(table, self.pattern, sizes)
        pattern, node = np.nonzero(table)
        shifts = {} if nodes is None else {name: shift[node] for name, shift in nodes.shifts.items()}
        values = trellis_values(problem, designs, theta, self.leaders[pattern], shifts)
        return Alike(self.leaders[pattern], table[pattern, node], values)

    def paths(self, groups: Alike, rng: np.random.Generator) -> Array:
        """Return each group's animals in each state, shape (n_primaries, 4, m). One lost on capture is then dead."""
        chain = self.problem.layout.chain
        unit, size, values = groups
        seen = self.seen[:, unit]
        at_large = self.at_large[:, unit]
        unseen = missed(chain, values["p"])
        # Backwards: the chance of each move together with the rest of the record.
        ahead = np.ones((4, len(unit)))
        joint = []
        for t in reversed(range(len(seen))):
            ahead[INSIDE] *= np.where(seen[t] | ~at_large[t], 1.0, unseen[t])
            ahead[INSIDE + 1 :] *= ~seen[t]
            joint.append(_moves(chain, values, t) * ahead)
            ahead = joint[-1].sum(axis=1)
            ahead /= np.maximum(ahead.max(axis=0), TINY)
        counts = np.zeros((len(seen) + 1, 4, len(unit)), np.int64)
        counts[0, WAITING] = size
        for t, moves in enumerate(reversed(joint)):
            for state, before in enumerate(counts[t]):
                own = np.flatnonzero(before)
                chances = moves[state][:, own]
                counts[t + 1][:, own] += rng.multinomial(before[own], (chances / chances.sum(axis=0)).T).T
        return np.where(at_large[:, None], counts[1:], size * (np.arange(4) == DEAD)[:, None])

    def _count(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the counts, shape (n_draws, n_strata, len(COUNTS), n_primaries)."""
        problem = self.problem
        waiting: list[Alike] = []
        found = np.zeros((len(thetas), problem.units.n_strata, len(COUNTS), len(self.seen)), np.int64)
        for i, theta in enumerate(thetas, 1):
            waiting.append(self.groups(problem.designs, theta, rng))
            if len(waiting) * len(waiting[0].unit) < GROUPS_AT_ONCE and i < len(thetas):
                continue
            units, sizes, values = zip(*waiting, strict=True)
            joined = {name: np.hstack([own[name] for own in values]) for name in values[0]}
            groups = Alike(np.concatenate(units), np.concatenate(sizes), joined)
            counts = self.paths(groups, rng)
            recruits = np.diff(groups.size - counts[:, WAITING], axis=0, prepend=0)
            wanted = np.array([counts[:, INSIDE], counts[:, INSIDE] + counts[:, OUTSIDE], recruits])
            draw = np.repeat(np.arange(i - len(waiting), i), [len(own) for own in units])
            np.add.at(found, (draw, problem.units.stratum[groups.unit]), np.moveaxis(wanted, 2, 0))
            waiting = []
        return found

    def draw(self, name: str, strata: Array, periods: Array, thetas: Array, rng: np.random.Generator) -> Array:
        """Return one of COUNTS, shape (n_draws, n), for rows that each have some `strata` (n, n_strata) and a period.

        The counts are kept until the draws or the random numbers change, since each table of a posterior needs them.
        """
        layout = self.problem.layout
        digest = hashlib.sha256(thetas.tobytes() + repr(rng.bit_generator.state).encode()).digest()
        key = (digest, *self.problem.designs.values(), self.problem.heterogeneity)
        if layout.latest_census is None or layout.latest_census[0] != key:
            layout.latest_census = key, self._count(thetas, rng)
        return (layout.latest_census[1][:, :, COUNTS.index(name), periods] * strata.T).sum(axis=1)
