"""The posterior predictive checks of Rankin et al. (2016): between primary periods, and within them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mrstats._typing import Array
from mrstats.estimate.parallel import progress_bar
from mrstats.models.robust.census import each_animal
from mrstats.models.robust.chain import INSIDE, Chain
from mrstats.results.checks import Counts

if TYPE_CHECKING:
    from mrstats.models.robust.model import RobustDesign


def _missed(chain: Chain, p: Array) -> Array:
    """Return the chance that an animal inside is not caught in each primary period, shape (n_primaries, m)."""
    return np.multiply.reduceat(1 - p[chain.p_slot[:-1]], chain.periods.edges[:-1], axis=0)


def _between(chain: Chain, values: Mapping[str, Array], released: Array, rng: np.random.Generator) -> list[Array]:
    """Return the expected m-array and a replicate, row after row, given who was `released` (n_primaries, m)."""
    k, missed = chain.periods.n_primaries, _missed(chain, values["p"])
    expected, replicate = [], []
    for t in range(k - 1):
        own = np.flatnonzero(released[t])
        inside, outside, cells = 1.0, 0.0, []
        for u in range(t, k - 1):
            phi, leave, stay = values["phi"][u, own], *(values[g][u + chain.lead_in, own] for g in ("gamma2", "gamma1"))
            back, outside = phi * (inside * (1 - leave) + outside * (1 - stay)), phi * (inside * leave + outside * stay)
            inside = back * missed[u + 1, own]
            cells.append(back - inside)
        by_then = np.cumsum(cells, axis=0)
        expected += [*np.sum(cells, axis=1), len(own) - by_then[-1].sum()]
        replicate += list(np.bincount((by_then <= rng.random(len(own))).sum(axis=0), minlength=k - t))
    return [np.array(expected), np.array(replicate)]


def _within(chain: Chain, p: Array, present: Array, rng: np.random.Generator) -> list[Array]:
    """Return the expected catches and a replicate: on each occasion of a period, and then of distinct animals.

    `present` (n_primaries, m) is the number of animals inside that have each column of `p`.
    """
    edges, expected, replicate = chain.periods.edges, [], []
    for t, animals in enumerate(present):
        own = np.flatnonzero(animals)
        size = fresh = mean_fresh = animals[own]
        for occasion in range(edges[t], edges[t + 1]):
            first, again = p[chain.p_slot[occasion], own], p[chain.p_slot[occasion + 1] - 1, own]
            new = rng.binomial(fresh, first)
            expected.append(mean_fresh @ first + (size - mean_fresh) @ again)
            replicate.append(new.sum() + rng.binomial(size - fresh, again).sum())
            fresh, mean_fresh = fresh - new, mean_fresh * (1 - first)
        expected.append((size - mean_fresh).sum())
        replicate.append((size - fresh).sum())
    return [np.array(expected), np.array(replicate)]


def robust_tables(model: RobustDesign, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
    """Return both tables. Each draw first gives every animal its individual effect and its states."""
    chain, periods, unit, designs = model._chain, model._occasions, each_animal(model), model._lifelong_designs()
    k, labels, caught, stop = periods.n_primaries, periods.primary_labels, model._caught[unit], model._stop[unit]
    seen = periods.any_in_primary(caught).T
    lost = model._units.data.lost[model._units.source[unit]] & (periods.primary[stop] == np.arange(k)[:, None])
    released, found = seen & ~lost, []
    with progress_bar(len(thetas), "Simulating", progress) as bar:
        for theta in thetas:
            shifts: dict[str, Array] = {}
            if chain.entry:
                states = model._states(theta)
                node = states.draw_nodes(unit, rng)
                shifts = {name: nodes[node] for name, nodes in states.nodes.shifts.items()}
                present = (states.draw(unit, rng, node).T == INSIDE) & (periods.edges[:-1, None] <= stop)
            values = dict(zip(chain.n_slots, model._probabilities(designs, theta, unit, shifts), strict=True))
            if not chain.entry:  # each animal seen stands for itself and for those like it that were missed
                present = seen * rng.geometric(np.clip(1 - _missed(chain, values["p"]), 1e-12, 1.0))
            found.append(_between(chain, values, released, rng) + _within(chain, values["p"], 1 * present, rng))
            bar.update()
    between, between_again, within, within_again = map(np.array, zip(*found, strict=True))
    later = np.vstack([seen, np.ones(len(unit), bool)])
    m_array = [np.bincount(later[t + 1 :, released[t]].argmax(axis=0), minlength=k - t) for t in range(k - 1)]
    moves = [f"{labels[t]} to {to}" for t in range(k - 1) for to in (*labels[t + 1 :], "never")]
    catches = np.insert(caught.sum(axis=0), periods.edges[1:], seen.sum(axis=1))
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
