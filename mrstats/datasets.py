"""Example data. Only `dipper` is real; every other set is simulated, from the values that its docstring gives."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from mrstats.common.typing import Seed
from mrstats.data import CaptureHistories, MArray
from mrstats.data.codes import ONE, TWO, ZERO
from mrstats.data.simulate import simulate_survival
from mrstats.models.multistate.simulate import simulate_moves
from mrstats.models.robust.simulate import simulate_robust

__all__ = ["dipper", "ducks", "frogs", "hares", "porpoises", "pups", "sheep", "simulate_survival", "terns"]


def dipper() -> MArray:
    """Return the m-arrays of female and male European dippers in eastern France, 1981-1987.

    G. Marzolin collected the data. Floods fell in the intervals that start in 1982 and 1983.

    Returns
    -------
    MArray
        With the group ``sex``.

    References
    ----------
    Lebreton, Burnham, Clobert and Anderson (1992). Modeling survival and testing biological hypotheses using marked
    animals: a unified approach with case studies. Ecological Monographs 62, 67-118.
    """
    # For each year of release: the birds released, and those next caught one, two and three years later.
    females = [(10, 5, 1, 0), (34, 13, 1, 0), (41, 17, 1, 0), (41, 23, 1, 1), (43, 26, 0, 0), (50, 24, 0, 0)]
    males = [(12, 6, 1, 0), (26, 11, 0, 0), (37, 17, 1, 0), (39, 22, 0, 1), (45, 25, 0, 0), (48, 28, 0, 0)]
    table = np.array(females + males)
    cohort = np.tile(np.arange(6), 2)
    counts = np.zeros((12, 8), int)
    counts[np.arange(12)[:, None], cohort[:, None] + np.arange(3)] = table[:, 1:]
    sex = pd.DataFrame({"sex": np.repeat(["Female", "Male"], 6)})
    return MArray(counts[:, :6], table[:, 0], cohort=cohort, labels=range(1981, 1988), covariates=sex)


def pups(n_animals: int = 2000, *, seed: Seed = 1) -> CaptureHistories:
    """Return simulated resightings of seals that were weighed and marked as pups, over 10 years.

    With ``z = (weight - 18) / 3``, the logit of survival is ``0.6 + 0.7 z - 0.35 z**2`` in the first year and
    ``1.7 + 0.15 z`` afterwards. The resighting probability varies by year between 0.45 and 0.75. Sex has no effect.

    Parameters
    ----------
    n_animals : int
        Marked in equal numbers in the first six years.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``weight`` (kg at marking) and ``sex``.
    """
    rng = np.random.default_rng(seed)
    first = 1 + np.arange(n_animals) % 6
    weight = rng.normal(18, 3, n_animals).round(1)
    z = (weight[:, None] - 18) / 3
    phi = expit(np.where(np.arange(1, 10) == first[:, None], 0.6 + 0.7 * z - 0.35 * z**2, 1.7 + 0.15 * z))
    p = [0.55, 0.7, 0.6, 0.45, 0.65, 0.75, 0.5, 0.6, 0.7]
    covariates = {"sex": rng.choice(["F", "M"], n_animals), "weight": weight}
    return simulate_survival(first, 10, phi=phi, p=p, covariates=covariates, seed=rng)


def ducks(n_animals: int = 3000, *, live: bool = True, seed: Seed = 1) -> CaptureHistories:
    """Return simulated histories of ringed ducks over 8 years, in which a 2 is a ring returned from a dead bird.

    Survival is 0.55 for females and 0.65 for males, the recapture probability 0.3, and the recovery probability 0.2.

    Parameters
    ----------
    n_animals : int
        Ringed in equal numbers in the first seven years.
    live : bool
        Whether there are live recaptures as well as recoveries.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``sex``.
    """
    rng = np.random.default_rng(seed)
    first = 1 + np.arange(n_animals) % 7
    sex = rng.choice(["F", "M"], n_animals)
    phi = np.where(sex == "M", 0.65, 0.55)[:, None]
    return simulate_survival(first, 8, phi=phi, p=0.3 * live, r=0.2, covariates={"sex": sex}, seed=rng)


def frogs(n_animals: int = 1200, *, seed: Seed = 1) -> CaptureHistories:
    """Return simulated captures of an open population of frogs at a pond, over 7 years.

    Survival is 0.7, and the capture probability 0.4 for females and 0.55 for males. Of all the frogs, 28% are there
    in the first year and 12% arrive before each later one.

    Parameters
    ----------
    n_animals : int
        The superpopulation, half of each sex. Those that are never caught are not in the data.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``sex``.
    """
    rng = np.random.default_rng(seed)
    sex = np.resize(["F", "M"], n_animals)
    occasion = np.arange(7)
    arrives = rng.choice(7, (n_animals, 1), p=[0.28] + [0.12] * 6)
    present = (occasion >= arrives) & (occasion < arrives + rng.geometric(1 - 0.7, (n_animals, 1)))
    caught = present & (rng.random(present.shape) < np.where(sex == "M", 0.55, 0.4)[:, None])
    seen = caught.any(axis=1)
    return CaptureHistories.from_arrays(caught[seen], covariates={"sex": sex[seen]})


def hares(n_animals: int = 300, *, seed: Seed = 1) -> CaptureHistories:
    """Return the simulated fates of radio-tagged hares over 12 monthly checks; a 2 is a death since the one before.

    The logit of monthly survival is ``2.2 + 1.5 (mass - 1.4)``, less 0.6 in open habitat. A tag fails in 3% of months.

    Parameters
    ----------
    n_animals : int
        Tagged in equal numbers at the first four checks.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``mass`` (kg at tagging) and ``habitat``.
    """
    rng = np.random.default_rng(seed)
    mass = rng.normal(1.4, 0.25, n_animals).round(2)
    habitat = rng.choice(["forest", "open"], n_animals)
    months = np.arange(12) - (np.arange(n_animals) % 4)[:, None]
    dies = rng.geometric(expit(-2.2 - 1.5 * (mass - 1.4) + 0.6 * (habitat == "open")))[:, None]
    followed = (months >= 0) & (months <= np.minimum(dies, rng.geometric(0.03, (n_animals, 1))))
    codes = np.where(followed, np.where(months == dies, TWO, ONE), ZERO)
    return CaptureHistories.from_arrays(codes, covariates={"habitat": habitat, "mass": mass})


def terns(n_animals: int = 1500, *, seed: Seed = 1) -> CaptureHistories:
    """Return simulated histories of terns that move between the colonies A, B and C, over 7 years.

    The logit of survival is 1.5, 1.0 and 1.2 in the three colonies, plus ``0.04 (mass - 120)``. The capture
    probabilities are 0.7, 0.5 and 0.6. The rows of the transition matrix are (0.8, 0.15, 0.05), (0.25, 0.65, 0.1) and
    (0.1, 0.2, 0.7).

    Parameters
    ----------
    n_animals : int
        Ringed in equal numbers in the first six years, in a colony chosen at random.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``mass`` (g at ringing).
    """
    rng = np.random.default_rng(seed)
    mass = rng.normal(120, 10, n_animals).round(2)
    phi = expit(np.array([1.5, 1.0, 1.2]) + 0.04 * (mass[:, None] - 120))
    psi = [[0.8, 0.15, 0.05], [0.25, 0.65, 0.1], [0.1, 0.2, 0.7]]
    codes = simulate_moves("ABC", np.arange(n_animals) % 6, 7, phi, [0.7, 0.5, 0.6], psi, rng)
    return CaptureHistories.from_arrays(codes, covariates={"mass": mass})


def sheep(n_animals: int = 800, *, n_occasions: int = 12, seed: Seed = 1) -> CaptureHistories:
    """Return simulated histories of sheep marked as lambs, whose weight is known only at some captures.

    Weight starts normal with mean 13 kg and SD 2. Each year it moves towards 24 kg, 40% of the way for lambs and 50%
    for older sheep, with noise of SD 1.7. The logit of survival is ``0.8 + 0.35 (weight - 13)`` for lambs and
    ``2.2 - 0.06 max(22 - weight, 0)**2`` afterwards. A live sheep is caught with probability 0.7, and then weighed
    with probability 0.8. A dead one is found (a 2 in its history) with probability 0.6.

    Parameters
    ----------
    n_animals : int
        Marked in equal numbers at each occasion but the last.
    n_occasions : int
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With the time-varying ``weight``.
    """
    rng = np.random.default_rng(seed)
    first = np.arange(n_animals) % (n_occasions - 1)
    weight = np.tile(rng.normal(13, 2, (n_animals, 1)), n_occasions)
    for t in range(n_occasions - 1):
        move = np.where(t == first, 0.4, 0.5) * (24 - weight[:, t]) + rng.normal(0, 1.7, n_animals)
        weight[:, t + 1] = weight[:, t] + move * (t >= first)
    lamb = np.arange(n_occasions - 1) == first[:, None]
    w = weight[:, :-1]
    phi = expit(np.where(lamb, 0.8 + 0.35 * (w - 13), 2.2 - 0.06 * np.maximum(22 - w, 0) ** 2))
    data = simulate_survival(first + 1, n_occasions, phi=phi, p=0.7, r=0.6, seed=rng)
    weighed = (data.codes == ONE) & (rng.random(weight.shape) < 0.8)
    return CaptureHistories.from_arrays(data.codes, varying={"weight": np.where(weighed, weight.round(1), np.nan)})


def voles(n_animals: int = 400, *, seed: Seed = 1) -> CaptureHistories:
    """Return simulated captures of a closed population of voles, trapped on 6 nights.

    The logit of the capture probability is ``-1.4 + 0.1 (mass - 30)``, plus 0.7 for a vole that has been caught
    before, plus a normal effect of its own with standard deviation 0.6. Sex and night have no effect.

    Parameters
    ----------
    n_animals : int
        The population. Those that are never caught are not in the data.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``mass`` (g) and ``sex``.
    """
    rng = np.random.default_rng(seed)
    mass = rng.normal(30, 5, n_animals).round(1)
    sex = rng.choice(["F", "M"], n_animals)
    level = -1.4 + 0.1 * (mass - 30) + rng.normal(0, 0.6, n_animals)
    caught = np.zeros((n_animals, 6), bool)
    for night in range(6):
        caught[:, night] = rng.random(n_animals) < expit(level + 0.7 * caught.any(axis=1))
    seen = caught.any(axis=1)
    return CaptureHistories.from_arrays(caught[seen], covariates={"sex": sex[seen], "mass": mass[seen]})


def porpoises(n_animals: int = 400, *, sigma: float = 0.0, seed: Seed = 1) -> CaptureHistories:
    """Return simulated photo-identification histories of porpoises: 5 primary periods of 4 surveys each.

    Survival is 0.9. An animal inside the study area leaves with probability 0.3, and one outside stays there with
    probability 0.5. The capture probability is 0.35, 0.25, 0.4, 0.3 and 0.35 in the five periods.

    Parameters
    ----------
    n_animals : int
        The animals that ever live, not all of which are seen. On average 60% are there from the start, and 10% arrive
        before each later period.
    sigma : float
        The SD of a lifelong normal effect on the logit of the capture probability.
    seed : int, optional

    Returns
    -------
    CaptureHistories
        With ``sex``, which has no effect.
    """
    rng = np.random.default_rng(seed)
    odds = np.repeat([35 / 65, 25 / 75, 40 / 60, 30 / 70, 35 / 65], 4)
    p = expit(np.log(odds)[:, None] + sigma * rng.normal(size=n_animals))
    caught = simulate_robust([4] * 5, [0.6, 0.1, 0.1, 0.1, 0.1], 0.9, 0.3, 0.5, p, rng)
    return CaptureHistories.from_arrays(caught, covariates={"sex": rng.choice(["F", "M"], len(caught))})
