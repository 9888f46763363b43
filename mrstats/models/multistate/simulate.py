"""Simulating multistate histories from probabilities."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mrstats.common.typing import Array
from mrstats.data.codes import DOT, ZERO
from mrstats.models.multistate.codes import StateCodes
from mrstats.problem.fieldwork.losses import Rates


def draw_state_histories(
    meaning: StateCodes,
    first: Array,
    state: Array,
    column: Array,
    values: Mapping[str, Array],
    rng: np.random.Generator,
    dots: Array,
    searched: Array,
    losses: Rates,
) -> tuple[Array, Array]:
    """Return the codes of animals first caught at `first` in `state`, and whether each was lost on capture.

    `values` has the parameters of `multistate_kernel`, each of shape (n_slots, k); with ``pi``, the first states are
    drawn as well. `losses` has a row for each animal. The other arguments are as for `draw_histories`.
    """
    n_states = len(meaning.states)
    n_observable = len(meaning.observable)
    letters = np.frombuffer("".join(meaning.observable).encode(), np.uint8)
    codes = np.where(dots, DOT, ZERO).astype(np.uint8)
    state = state.copy()
    lost = np.zeros(len(first), bool)
    alive = np.zeros(0, np.intp)

    def happens(name: str, t: int, who: Array, k: int = n_states) -> Array:
        return rng.random(len(who)) < values[name][t * k + state[who], column[who]]

    def choose(name: str, slot: Array, who: Array, k: int) -> Array:
        below = values[name][slot + np.arange(k)[:, None], column[who]].cumsum(axis=0)
        return (below[:-1] <= rng.random(len(who)) * below[-1]).sum(axis=0)

    for t in range(dots.shape[1]):
        new = np.flatnonzero(first == t)
        seen = alive[:0]
        if t:
            survives = happens("phi", t - 1, alive)
            dead = alive[~survives]
            alive = alive[survives]
            if meaning.dead:
                codes[dead[happens("r", t - 1, dead) & searched[dead, t]], t] = ord(meaning.dead)
            state[alive] = choose("psi", ((t - 1) * n_states + state[alive]) * n_states, alive, n_states)
            seen = alive[happens("p", t - 1, alive) & ~dots[alive, t]]
        if "pi" in values:
            state[new] = choose("pi", np.array(t * n_observable), new, n_observable)
        caught = np.concatenate([seen, new])
        codes[caught, t] = letters[state[caught]]
        if meaning.unknown:
            doubtful = caught if "pi" in values else seen
            codes[doubtful[~happens("delta", t, doubtful, n_observable)], t] = ord(meaning.unknown)
        chance = losses.at(t, caught, first[caught] < t, codes[caught, t])
        lost[caught[rng.random(len(caught)) < chance]] = True
        alive = np.concatenate([alive, new])
        alive = alive[~lost[alive]]
    return codes, lost


def simulate_moves(
    states: str, first: Array, n_occasions: int, phi: Array, p: ArrayLike, psi: ArrayLike, rng: np.random.Generator
) -> Array:
    """Return the codes of animals marked in a random state, given `phi` (n, k), `p` (k,) and `psi` (k, k)."""
    n = len(first)
    values = {"phi": phi.T, "p": np.reshape(p, (-1, 1)), "psi": np.reshape(psi, (-1, 1))}
    values = {name: np.tile(v, (n_occasions - 1, n // v.shape[1])) for name, v in values.items()}
    state = rng.integers(len(states), size=n)
    nowhere = np.zeros((n, n_occasions), bool)
    meaning = StateCodes(tuple(states))
    losses = Rates.never(n, n_occasions)
    return draw_state_histories(meaning, first, state, np.arange(n), values, rng, nowhere, nowhere, losses)[0]
