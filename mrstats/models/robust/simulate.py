"""Simulating the histories of a robust design from probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.models.robust.chain import DEAD, INSIDE, OUTSIDE, WAITING, Chain
from mrstats.models.robust.periods import Periods
from mrstats.problem.fieldwork.losses import Rates


def draw_captures(
    chain: Chain,
    values: Mapping[str, Array],
    column: Array,
    first: Array | None,
    losses: Rates,
    rng: np.random.Generator,
    inside_out: Array | None = None,
) -> tuple[Array, Array]:
    """Return whether each animal is caught on each occasion, and whether it is lost on capture.

    `values` has the kernel's parameters, each of shape (n_slots, k), and `column` says which of the k each animal has.
    Each is first caught in its primary period `first`; with None, the animals enter by chance and may never be seen.
    `losses` has a row for each animal. `inside_out` receives the number inside in each primary period.
    """
    periods = chain.periods
    n = len(column)
    state = np.full(n, WAITING)
    caught = np.zeros((n, periods.n), bool)
    lost = np.zeros(n, bool)
    marked = np.zeros(n, bool)

    def happens(name: str, slot: int) -> Array:
        return rng.random(n) < values[name][slot, column]

    for t in range(periods.n_primaries):
        if t:
            slot = t - 1 + chain.lead_in
            away = np.where(state == INSIDE, happens("gamma2", slot), happens("gamma1", slot))
            state = np.where(state < DEAD, np.where(happens("phi", t - 1), away * OUTSIDE, DEAD), state)
        occasions = np.arange(periods.edges[t], periods.edges[t + 1])
        due = np.full(n, -1)  # the occasion of first capture, where that is known to be in this period
        if first is None:
            new = (state == WAITING) & happens("entry", t)
            state[new] = ~happens("inside", t)[new] * OUTSIDE
        else:
            new = first == t
            by_then = 1 - np.cumprod(1 - values["p"][chain.p_slot[occasions]][:, column[new]], axis=0)
            state[new] = INSIDE
            due[new] = occasions[(by_then[:-1] <= rng.random(new.sum()) * by_then[-1]).sum(axis=0)]
        if inside_out is not None:
            inside_out[t] = (state == INSIDE).sum()
        before = np.zeros(n, bool)
        for occasion in occasions:
            slot = np.where(before, chain.p_slot[occasion + 1] - 1, chain.p_slot[occasion])
            catchable = (state == INSIDE) & (occasion > due)
            now = catchable & (rng.random(n) < values["p"][slot, column])
            now |= occasion == due
            caught[:, occasion] = now
            before = before | now
            chance = losses.at(occasion, np.arange(n), marked)
            if chance.any():
                lost |= now & (rng.random(n) < chance)
                state[lost] = DEAD
            marked |= now
    return caught, lost


def simulate_robust(
    primaries: Sequence[int],
    arrivals: Sequence[float],
    phi: float,
    leave: float,
    stay_out: float,
    p: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the captures of those animals that are ever seen, given each one's `p` (n_occasions, n_animals).

    `arrivals` is the share that enters in each primary period, inside with the stationary probability.
    """
    n_occasions, n = p.shape
    k = len(primaries)
    chain = Chain(Periods(n_occasions, None, primaries), moves=True, behaviour=False, entry=True, lead_in=False)
    entry = np.asarray(arrivals) / np.maximum(np.cumsum(arrivals[::-1])[::-1], TINY)
    own: dict[str, Array | float] = {"phi": phi, "gamma2": leave, "gamma1": stay_out, "entry": entry[:, None]}
    own["inside"] = (1 - stay_out) / (1 - stay_out + leave)
    values = {name: np.broadcast_to(value, (k, n)) for name, value in own.items()} | {"p": p}
    caught, _ = draw_captures(chain, values, np.arange(n), None, Rates.never(n, n_occasions), rng)
    return caught[caught.any(axis=1)]
