"""The posterior predictive checks of Rankin et al. (2016): between primary periods, and within them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.progress import progress_bar
from mrstats.models.robust.census import Census, missed
from mrstats.models.robust.chain import INSIDE, Chain
from mrstats.models.robust.layout import RobustLayout
from mrstats.models.robust.values import designs_beyond_losses
from mrstats.problem.problem import Problem
from mrstats.results.checks import Counts

LEAST_SEEN = 1e-9  # a floor on the chance of being seen, so that the number missed can be drawn


def _between(chain: Chain, values: Mapping[str, Array], released: Array, rng: np.random.Generator) -> list[Array]:
    """Return the expected m-array and a replicate, row after row, given the numbers `released` (n_primaries, m)."""
    k = chain.periods.n_primaries
    unseen = missed(chain, values["p"])
    expected = []
    replicate = []
    for t in range(k - 1):
        inside = 1.0
        outside = 0.0
        cells = []
        for u in range(t, k - 1):
            phi = values["phi"][u]
            leave = values["gamma2"][u + chain.lead_in]
            stay = values["gamma1"][u + chain.lead_in]
            back = phi * (inside * (1 - leave) + outside * (1 - stay))
            outside = phi * (inside * leave + outside * stay)
            inside = back * unseen[u + 1]
            cells.append(back - inside)
        chances = np.column_stack([*cells, np.maximum(1 - np.sum(cells, axis=0), 0.0)])
        expected.append(released[t] @ chances)
        replicate.append(rng.multinomial(released[t], chances).sum(axis=0))
    return [np.concatenate(expected), np.concatenate(replicate)]


def _within(
    chain: Chain, p: Array, present: Array, losses: Array, marked: Array, rng: np.random.Generator
) -> list[Array]:
    """Return the expected catches and a replicate: on each occasion of a period, and then of distinct animals.

    `present` (n_primaries, m) is the number of animals inside that have each column of `p`, and `marked` says whether
    they were seen in an earlier period. `losses` (m, 2, n_occasions) is the chance of loss, if new and if marked.
    """
    edges = chain.periods.edges
    expected = []
    replicate = []
    for t, animals in enumerate(present):
        own = np.flatnonzero(animals)
        size = fresh = mean_fresh = animals[own]
        released = np.zeros_like(size)
        mean_released = np.zeros(len(size))
        for occasion in range(edges[t], edges[t + 1]):
            first = p[chain.p_slot[occasion], own]
            again = p[chain.p_slot[occasion + 1] - 1, own]
            new = rng.binomial(fresh, first)
            old = rng.binomial(released, again)
            mean_new = mean_fresh * first
            mean_old = mean_released * again
            expected.append(mean_new.sum() + mean_old.sum())
            replicate.append(new.sum() + old.sum())
            lose_new = losses[own, marked[t, own].astype(int), occasion]
            lose_old = losses[own, 1, occasion]
            released = released + new - rng.binomial(new, lose_new) - rng.binomial(old, lose_old)
            mean_released = mean_released + mean_new * (1 - lose_new) - mean_old * lose_old
            fresh = fresh - new
            mean_fresh = mean_fresh - mean_new
        expected.append((size - mean_fresh).sum())
        replicate.append((size - fresh).sum())
    return [np.array(expected), np.array(replicate)]


def _unit_losses(problem: Problem[RobustLayout]) -> Array:
    """Return each unit's chance of being lost, shape (n_units, 2, n_occasions): the mean of those of its animals."""
    rates = problem.loss_rates
    units = problem.units
    freq = problem.histories.freq
    rows = np.flatnonzero(freq)
    unit = units.of_row[rows]
    animals = np.zeros((len(units), len(rates.table)))
    np.add.at(animals, (unit, rates.group[rows]), freq[rows])
    for never_seen in np.flatnonzero(animals.sum(axis=1) == 0):  # a history of zeros is like the rest of its stratum
        animals[never_seen] = animals[units.stratum == units.stratum[never_seen]].sum(axis=0)
    shares = animals / np.maximum(animals.sum(axis=1, keepdims=True), 1)
    return np.minimum(np.tensordot(shares, rates.table[..., 0], 1), 1.0)


def robust_tables(
    problem: Problem[RobustLayout], thetas: Array, rng: np.random.Generator, progress: bool | None
) -> list[Counts]:
    """Return both tables. Each draw first gives every animal its individual effect and its states."""
    layout = problem.layout
    chain = layout.chain
    periods = layout.occasions
    units = layout.units
    census = Census(problem)
    designs = designs_beyond_losses(problem)
    k = periods.n_primaries
    labels = periods.primary_labels
    seen = census.seen
    lost = units.data.lost[units.source] & (periods.primary[layout.stop] == np.arange(k)[:, None])
    released = seen & ~lost
    found = []
    losses = _unit_losses(problem)
    marked = np.cumsum(seen, axis=0) > seen
    with progress_bar(len(thetas), "Simulating", progress) as bar:
        for theta in thetas:
            unit, size, values = groups = census.groups(designs, theta, rng)
            if chain.entry:
                present = census.paths(groups, rng)[:, INSIDE]
            else:  # the animals seen stand for themselves and for those like them that were missed
                chance = np.clip(1 - missed(chain, values["p"]), LEAST_SEEN, 1.0)
                present = seen[:, unit] * (size + rng.negative_binomial(size, chance))
            moves_drawn = _between(chain, values, released[:, unit] * size, rng)
            found.append(moves_drawn + _within(chain, values["p"], present, losses[unit], marked[:, unit], rng))
            bar.update()
    between, between_again, within, within_again = map(np.array, zip(*found, strict=True))
    later = np.vstack([seen, np.ones(len(units), bool)])
    m_array = [np.bincount(later[t + 1 :].argmax(axis=0), units.weights * released[t], k - t) for t in range(k - 1)]
    moves = [f"{labels[t]} to {to}" for t in range(k - 1) for to in (*labels[t + 1 :], "never")]
    catches = np.insert(units.weights @ layout.caught, periods.edges[1:], seen @ units.weights)
    surveys = [
        f"{label}, {what}"
        for label, size in zip(labels, np.diff(periods.edges), strict=True)
        for what in (*(f"secondary {s + 1}" for s in range(size)), "animals")
    ]
    about = "the m-array of the primary periods", "the catch on each occasion, and the animals seen in each period"
    return [
        Counts("between", about[0], moves, np.concatenate(m_array), between, between_again, between),
        Counts("within", about[1], surveys, catches, within, within_again, within),
    ]
