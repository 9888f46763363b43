"""Plain likelihoods of animals that differ, which list every path through the hidden states.

Each `*_paths` function takes `phi` (n_intervals, k) and `p` (n_occasions, k) for k kinds of animal. It returns, by
kind, the joint probability of the history and each path. A path has a state for each occasion, or None.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy.special import expit

HERMITE, HERMITE_MASS = np.polynomial.hermite_e.hermegauss(200)
HERMITE_MASS = HERMITE_MASS / HERMITE_MASS.sum()


def kinds(coef):
    """Return the shift in logit phi, that in logit p, and the share, of each kind that the coefficients describe."""
    found = np.array([[0.0, 0.0, 1.0]])
    for name, direction in {"phi": [1, 0], "p": [0, 1]}.items():
        if f"sigma_{name}:Intercept" in coef:
            shifts = np.outer(np.exp(coef[f"sigma_{name}:Intercept"]) * HERMITE, direction)
            found = _crossed(found, shifts, HERMITE_MASS)
    log_odds = [value for name, value in coef.items() if name.startswith(("pi:mixture", "pi_mixture:"))]
    numbers = range(2, len(log_odds) + 2)
    steps = [[coef.get(f"shift_{name}:mixture[{k}]", 0.0) for name in ("phi", "p")] for k in numbers]
    odds = np.exp([0.0, *log_odds])
    return _crossed(found, np.cumsum([[0.0, 0.0], *steps], axis=0), odds / odds.sum()).T


def _crossed(found, shifts, mass):
    pairs = itertools.product(found, zip(shifts, mass, strict=True))
    return np.array([[*(old[:2] + shift), old[2] * share] for old, (shift, share) in pairs])


def linear(coef, name, animal):
    """Return the linear predictor of a parameter whose formula has at most sex and x."""
    values = {"Intercept": 1.0, "sex[T.M]": animal.sex == "M", "x": animal.x}
    return sum(coef.get(f"{name}:{term}", 0.0) * value for term, value in values.items())


def over_time(eta, n, fixed):
    """Return a probability at n times, for each kind. No effect moves the cells `fixed`, which count from 1."""
    values = np.tile(expit(eta), (n, 1))
    for time, value in fixed.items():
        values[time - 1] = value
    return values


def _detection(code, p):
    return {".": 1.0, "0": 1 - p}.get(code, p)


def _end(ch, lost):
    """Return the number of occasions that the record covers."""
    return len(ch.rstrip("0.")) if lost else len(ch)


def _first(ch):
    return len(ch) - len(ch.lstrip("0."))


def entry_paths(ch, lost, phi, p, entering):
    """Sum over when the animal arrived; a path starts at its first capture."""
    paths = defaultdict(float)
    first = _first(ch)
    end = _end(ch, lost)
    for arrives, leaves in itertools.product(range(first + 1), range(ch.rindex("1"), end)):
        chance = entering[arrives] * phi[arrives:leaves].prod(axis=0)
        if leaves < end - 1:
            chance = chance * (1 - phi[leaves])
        for t in range(arrives, leaves + 1):
            chance = chance * _detection(ch[t], p[t])
        paths[(None,) * first + ("alive",) * (leaves + 1 - first) + ("dead",) * (end - 1 - leaves)] += chance
    return paths


def ever_seen(dots, phi, p, entering):
    """Return the chance of a first capture at any occasion that has no dot."""
    total = 0.0
    for t in np.flatnonzero(~dots):
        ch = "".join(np.where(dots[:t], ".", "0")) + "1"
        total = total + sum(entry_paths(ch, True, phi, p, entering).values())
    return total


def recruits(phi, p, growth, share_lost):
    """Return the new animals of each occasion, for one at the start."""
    size = np.ones(p.shape[1])
    new = [size]
    for t in range(len(phi)):
        released = size * (1 - p[t] * share_lost[t])
        size = released * growth[t]
        new.append(size - released * phi[t])
    return np.array(new)


def fate_paths(ch, phi):
    """An interval counts if both its ends are known."""
    chance = np.ones(phi.shape[1])
    for t in range(len(phi)):
        chance = chance * {"11": phi[t], "12": 1 - phi[t]}.get(ch[t : t + 2], 1.0)
    return {(): chance}


def state_paths(ch, lost, phi, p, move, found=0.0, recorded=1.0, in_b=None):
    """Two states, A and B; D is found dead, and U an unknown state. With `in_b`, the first state is modelled too."""
    first = _first(ch)
    end = _end(ch, lost)

    def noted(code, state):
        return {"U": 1 - recorded, state: recorded, "0": 1.0, ".": 1.0}.get(code, 0.0)

    def step(t, before, after):
        code = ch[t]
        if after != "dead":
            if before == "dead":
                return 0.0
            moved = move if after != before else 1 - move
            return phi[t - 1] * moved * _detection(code, p[t]) * noted(code, after)
        if before == "dead":
            return float(code in "0.")
        return (1 - phi[t - 1]) * {"D": found, "0": 1 - found, ".": 1.0}.get(code, 0.0)

    paths = {}
    for path in itertools.product("AB", *[["A", "B", "dead"]] * (end - first - 1)):
        chance = np.full(p.shape[1], float(path[0] == ch[first]))
        if in_b is not None:
            chance[:] = {"A": 1 - in_b, "B": in_b}[path[0]] * noted(ch[first], path[0])
        for t, (before, after) in enumerate(itertools.pairwise(path), first + 1):
            chance = chance * step(t, before, after)
        paths[(None,) * first + path] = chance
    return paths


def robust_paths(ch, lost, phi, p, leave, stay_out, size):
    """Periods of `size` occasions. The animal is inside in that of its first capture, but not bound to be seen."""
    first = _first(ch) // size
    end = _end(ch, lost)
    later = (end - 1) // size - first
    paths = {}
    for path in itertools.product(["inside"], *[["inside", "outside", "dead"]] * later):
        chance = np.ones(p.shape[1])
        for period, (before, after) in enumerate(itertools.pairwise(path), first):
            away = leave if before == "inside" else stay_out
            moves = {"inside": phi[period] * (1 - away), "outside": phi[period] * away, "dead": 1 - phi[period]}
            chance = chance * (after == "dead" if before == "dead" else moves[after])
        for t in range(first * size, end):
            chance = chance * _detection(ch[t], p[t] * (path[t // size - first] == "inside"))
        paths[(None,) * first + path] = chance
    return paths


def seen_in_period(ch, p, period, size):
    """Return p* for an animal that is inside."""
    looked = [t for t in range(period * size, (period + 1) * size) if ch[t] != "."]
    return 1 - (1 - p[looked]).prod(axis=0)
