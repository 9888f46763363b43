"""Individual effects in MultiState, KnownFate, POPAN, Pradel and the robust design, against plain likelihoods."""

import itertools
import re
from collections import defaultdict
from typing import ClassVar

import numpy as np
import pandas as pd
import plain_mixtures as plain
import pytest
from scipy import stats
from scipy.special import expit, gammaln, softmax
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")

FIXED = {"phi": {2: 0.9}, "p": {2: 0.45}}
ON_P = ("normal", 3)
ON_BOTH = (*ON_P, {"phi": "normal"}, {"phi": 2, "p": 2}, {"phi": 2, "p": "normal"})


def words(letters, n):
    return ["".join(word) for word in itertools.product(letters, repeat=n)]


class Case:
    """A model, every history that it can give, and its plain likelihood."""

    formula = "phi ~ sex + x; p ~ sex + x"
    options: ClassVar = {}
    intervals = np.array([1.0, 0.5, 2.0])
    effects = ON_BOTH
    fixed = FIXED
    possible = words("01", 4)[1:]
    unsurveyed = 2  # the occasion at which nobody looked for the males
    share_lost = 0.2

    def __repr__(self):
        return type(self).__name__

    def awkward(self):
        """Return frequencies above 1, losses, groups, a covariate and dots."""
        rng = np.random.default_rng(0)
        t = self.unsurveyed
        males = [ch[:t] + "." + ch[t + 1 :] for ch in self.possible if ch[t] == "0"]
        chosen = [*rng.choice(self.possible, 24), *rng.choice(males, 12)]
        lost = (rng.random(36) < self.share_lost) & ["D" not in ch for ch in chosen]
        freq = rng.integers(1, 5, 36) * np.where(lost, -1, 1)
        return pd.DataFrame({"ch": chosen, "freq": freq, "sex": ["F"] * 24 + ["M"] * 12, "x": rng.normal(size=36)})

    def build(self, frame, heterogeneity, formula=None):
        fixed = {name: {f"time == {t}": value for t, value in own.items()} for name, own in self.fixed.items()}
        options = {"intervals": self.intervals, "fixed": fixed, "heterogeneity": heterogeneity, **self.options}
        return self.model.from_formula(formula or self.formula, frame, **options)

    def rates(self, coef, animal, kinds):
        """Return survival over each interval and capture at each occasion, by kind."""
        phi = plain.over_time(plain.linear(coef, "phi", animal) + kinds[0], len(self.intervals), FIXED["phi"])
        p = plain.over_time(plain.linear(coef, "p", animal) + kinds[1], len(animal.ch), FIXED["p"])
        return phi ** self.intervals[:, None], p

    def given(self, ch):
        """Return the part of a history that the likelihood conditions on."""
        return ""

    def condition(self, coef, animal, frame, phi, p):
        return np.ones(p.shape[1])

    def chances(self, coef, frame):
        """Return the probability of each history, and that of its condition."""
        kinds = plain.kinds(coef)
        found = []
        for animal in frame.itertuples():
            arguments = coef, animal, frame, *self.rates(coef, animal, kinds)
            found.append([sum(self.paths(*arguments).values()) @ kinds[2], self.condition(*arguments) @ kinds[2]])
        return np.transpose(found)

    def loglikeobs(self, coef, frame):
        history, condition = self.chances(coef, frame)
        return np.log(history / condition)


class Moves(Case):
    model = mr.MultiState
    possible = words("0AB", 4)[1:]

    def given(self, ch):
        return ch[: len(ch) - len(ch.lstrip("0")) + 1]

    def paths(self, coef, animal, frame, phi, p):
        return plain.state_paths(animal.ch, animal.freq < 0, phi, p, expit(coef["psi:Intercept"]))


class Multievent(Case):
    """The model has a pi of its own."""

    model = mr.MultiState
    options: ClassVar = {"dead": "D", "unknown": "U"}
    effects = ("normal", {"phi": 2, "p": 2})
    possible = tuple(ch for ch in words("0ABUD", 4) if re.fullmatch("0*[ABU][0ABU]*D?0*", ch))

    def given(self, ch):
        return len(ch.lstrip("0"))

    def paths(self, coef, animal, frame, phi, p):
        (in_b,) = (name for name in coef if name.startswith("pi:"))
        own = expit([coef[name] for name in ("psi:Intercept", "r:Intercept", "delta:Intercept", in_b)])
        return plain.state_paths(animal.ch, animal.freq < 0, phi, p, *own)


class Fates(Case):
    model = mr.KnownFate
    formula = "phi ~ sex + x"
    effects = ("normal", 3)
    fixed: ClassVar = {"phi": FIXED["phi"]}
    possible = ("1111", "1112", "1120", "1200", "0111", "0112", "0120", "0011", "0012")

    def awkward(self):
        chosen = [*self.possible, "1100", "1110", "0110", "1011", "1.12", "11.1", "1112", "1200", "0120"]
        rng = np.random.default_rng(0)
        freq = rng.integers(1, 5, 18) * np.where(np.array(chosen) == "1110", -1, 1)
        return pd.DataFrame({"ch": chosen, "freq": freq, "sex": ["F", "M"] * 9, "x": rng.normal(size=18)})

    def given(self, ch):
        return ch.index("1")

    def paths(self, coef, animal, frame, phi, p):
        return plain.fate_paths(animal.ch, phi)


class Entry(Case):
    def paths(self, coef, animal, frame, phi, p):
        return plain.entry_paths(animal.ch, animal.freq < 0, phi, p, self.entering(coef, animal, frame, phi, p))

    def condition(self, coef, animal, frame, phi, p):
        dots = np.array(list(animal.ch)) == "."
        return plain.ever_seen(dots, phi, p, self.entering(coef, animal, frame, phi, p))


class Superpopulation(Entry):
    model = mr.POPAN
    formula = "phi ~ sex; p ~ sex; pent ~ sex; N ~ sex"

    def entering(self, coef, animal, *_):
        return softmax([0.0, *[plain.linear(coef, "pent", animal)] * 3])

    def loglikeobs(self, coef, frame):
        """Give each animal an equal share of its group's terms for those never seen."""
        history, seen = self.chances(coef, frame)
        missed = np.exp([plain.linear(coef, "N", animal) for animal in frame.itertuples()])
        n = frame.freq.abs().groupby(frame.sex).transform("sum").to_numpy()
        return np.log(history) + (missed * np.log1p(-seen) + gammaln(missed + n + 1) - gammaln(missed + 1)) / n


class Growth(Entry):
    model = mr.Pradel
    formula = "phi ~ sex + x; p ~ sex + x; recruitment ~ sex"
    options: ClassVar = {"groups": "sex"}
    effects = ON_P

    def entering(self, coef, animal, frame, phi, p):
        group = frame[frame.sex == animal.sex]
        caught = group.freq.abs().to_numpy() @ (np.array([list(ch) for ch in group.ch]) == "1")
        lost = np.bincount(group.ch.str.rindex("1"), np.maximum(-group.freq, 0), 4)
        length = self.intervals[:, None]
        growth = (phi ** (1 / length) + np.exp(plain.linear(coef, "recruitment", animal))) ** length
        return plain.recruits(phi, p, growth, lost / np.maximum(caught, 1))


class Robust(Case):
    model = mr.RobustDesign
    options: ClassVar = {"primaries": [2, 2, 2]}
    intervals = np.array([0.5, 2.0])
    possible = words("01", 6)[1:]

    def given(self, ch):
        return ch.index("1") // 2

    def paths(self, coef, animal, frame, phi, p):
        gammas = expit([coef["gamma2:Intercept"], coef["gamma1:Intercept"]])
        return plain.robust_paths(animal.ch, animal.freq < 0, phi, p, *gammas, size=2)

    def condition(self, coef, animal, frame, phi, p):
        return plain.seen_in_period(animal.ch, p, self.given(animal.ch), size=2)


CASES = [Moves(), Multievent(), Fates(), Superpopulation(), Growth(), Robust()]


def over(cases):
    pairs = [(case, effect) for case in cases for effect in case.effects]
    return pytest.mark.parametrize(("case", "heterogeneity"), pairs, ids=str)


def random_coefficients(model):
    """Return coefficients by name, at which spreads are near 0.7 and classes are well apart."""
    rng = np.random.default_rng(1)
    centres = {"sigma": -0.4, "shift": 1.2, "N:Int": 3.0, "recru": -0.7}
    return {name: centres.get(name[:5], 0.0) + rng.uniform(-0.4, 0.4) for name in model.exog_names}


def values(coef):
    return np.array(list(coef.values()))


@over(CASES)
def test_likelihood_and_gradient(case, heterogeneity):
    frame = case.awkward()
    model = case.build(frame, heterogeneity)
    coef = random_coefficients(model)
    params = values(coef)
    wanted = case.loglikeobs(coef, frame)
    np.testing.assert_allclose(model.loglikeobs(params), wanted, atol=1e-7)
    assert model.loglike(params) == pytest.approx(frame.freq.abs() @ wanted, abs=1e-6)
    steps = 1e-5 * np.eye(len(params))
    numeric = [(model.loglike(params + step) - model.loglike(params - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(model.score(params), numeric, atol=1e-6)


@over(CASES)
def test_no_spread_is_the_plain_model(case, heterogeneity):
    frame = case.awkward()
    model = case.build(frame, heterogeneity)
    coef = random_coefficients(model)
    flat = [{"sigma": -20.0, "shift": 0.0}.get(name[:5], value) for name, value in coef.items()]
    without = case.build(frame, None)
    assert model.loglike(flat) == pytest.approx(without.loglike([coef[name] for name in without.exog_names]), abs=1e-8)


@over(CASES)
def test_all_histories_sum_to_one_and_are_simulated_that_often(case, heterogeneity):
    frame = pd.DataFrame({"ch": case.possible, "freq": 60_000 // len(case.possible), "sex": "F"})
    model = case.build(frame, heterogeneity, case.formula.replace(" + x", "").replace("sex", "1"))
    params = values(random_coefficients(model))
    problem = model.problem
    theta = np.linalg.solve(problem.coefficients.transform, params)
    chance = pd.Series(np.exp(problem.log_probabilities(theta))[problem.units.of_row], frame.ch)
    np.testing.assert_allclose(chance.groupby(case.given).sum(), 1.0, atol=1e-10)
    simulated = model.simulate(params, seed=1).to_frame()
    counts = simulated.groupby("ch").freq.sum().reindex(frame.ch, fill_value=0)
    assert counts.sum() == simulated.freq.sum()
    expected = chance * counts.groupby(case.given).transform("sum")
    df = len(counts) - counts.groupby(case.given).ngroups
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), df) > 1e-4


def fitted(case, heterogeneity, frame):
    """Return results one step from the random coefficients, and their own."""
    model = case.build(frame, heterogeneity)
    with pytest.warns(ConvergenceWarning):
        results = model.fit(values(random_coefficients(model)), starts=1, maxiter=1)
    return results, results.params.to_dict()


@over(case for case in CASES if not isinstance(case, Fates))
def test_hidden_states(case, heterogeneity):
    frame = case.awkward()
    results, coef = fitted(case, heterogeneity, frame)
    kinds = plain.kinds(coef)
    wanted = defaultdict(float)
    for animal in frame.itertuples():
        paths = case.paths(coef, animal, frame, *case.rates(coef, animal, kinds))
        total = sum(paths.values()) @ kinds[2]
        for path, chance in paths.items():
            for time, state in enumerate(path, 1):
                wanted[animal.Index, time, state] += chance @ kinds[2] / total
    table = results.states()
    keys = zip(table.row, table["primary" if "primary" in table else "time"], table.state, strict=True)
    np.testing.assert_allclose(table.probability, [wanted[key] for key in keys], atol=1e-7)


@pytest.mark.parametrize("losses", [False, True])
@over([Superpopulation()])
def test_numbers_alive(case, heterogeneity, losses):
    frame = case.awkward()
    if not losses:
        frame["freq"] = frame.freq.abs()
    results, coef = fitted(case, heterogeneity, frame)
    if losses and heterogeneity == {"phi": 2, "p": 2}:
        with pytest.raises(mr.DataError, match="lost on capture"):
            results.abundance()
        return
    kinds = plain.kinds(coef)
    wanted = []
    for _, group in frame.groupby("sex"):
        animal = group.iloc[0]
        phi, _ = case.rates(coef, animal, kinds)
        size = group.freq.abs().sum() + np.exp(plain.linear(coef, "N", animal))
        arrivals = np.outer(size * case.entering(coef, animal), kinds[2])
        lost = np.bincount(group.ch.str.rindex("1"), np.maximum(-group.freq, 0), 4)
        alive = [arrivals[0]]
        for t in range(3):
            alive.append(alive[t] * (1 - lost[t] / alive[t].sum()) * phi[t] + arrivals[t + 1])
        wanted += [by_kind.sum() for by_kind in alive]
    np.testing.assert_allclose(results.abundance(by="sex").estimate, wanted, rtol=1e-6)


@over([Robust()])
def test_robust_abundance_adds_each_animals_expected_inverse_chance(case, heterogeneity):
    frame = case.awkward()
    results, coef = fitted(case, heterogeneity, frame)
    kinds = plain.kinds(coef)
    wanted = np.zeros(3)
    for animal in frame.itertuples():
        phi, p = case.rates(coef, animal, kinds)
        posterior = sum(case.paths(coef, animal, frame, phi, p).values()) * kinds[2]
        for period in range(3):
            if "1" in animal.ch[2 * period : 2 * period + 2]:
                inverse = 1 / plain.seen_in_period(animal.ch, p, period, size=2)
                wanted[period] += abs(animal.freq) * np.average(inverse, weights=posterior)
    np.testing.assert_allclose(results.abundance().estimate, wanted, rtol=1e-6)


@over([Fates()])
def test_check_fit_expects_the_deaths_of_the_survivors(case, heterogeneity):
    frame = pd.DataFrame({"ch": case.possible, "freq": [190, 45, 25, 80, 70, 20, 10, 55, 18], "sex": "F", "x": 0.0})
    results = case.build(frame, heterogeneity, "phi ~ 1").fit(starts=1)
    coef = results.params.to_dict()
    kinds = plain.kinds(coef)
    phi, _ = case.rates(coef, frame.iloc[0], kinds)
    deaths = np.zeros(3)
    for animal in frame.itertuples():
        first = animal.ch.index("1")
        for t in range(first, min(animal.ch.rindex("1") + 1, 3)):
            deaths[t] += animal.freq * np.average(1 - phi[t], weights=kinds[2] * phi[first:t].prod(axis=0))
    table = mr.check_fit(results).array
    np.testing.assert_allclose(table[table.found == "dead"].groupby("released").expected.sum(), deaths, rtol=1e-6)
