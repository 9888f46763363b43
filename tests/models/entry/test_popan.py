"""POPAN against a plain likelihood, closed forms and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_open import awkward_frogs, by_time, nudged, seen_histories, stay_probability
from plain_survival import finite_differences
from scipy.special import gammaln

import mrstats as mr

INTERVALS = np.array([1, 0.5, 2, 1, 1.5, 1])
BY_SEX = "phi ~ 1; p ~ sex; pent ~ 1; N ~ sex"


@pytest.fixture(scope="module")
def fit():
    return mr.POPAN.from_formula(BY_SEX, mr.datasets.frogs()).fit()


@pytest.mark.parametrize("fixed", [None, {"pent": {"time == 2": 0.1, "time == 5": 0}, "p": {"time == 1": 0.6}}])
def test_likelihood_and_gradient(fixed):
    frame = awkward_frogs()
    formula = "phi ~ sex + Time; p ~ time; pent ~ sex * Time; N ~ sex"
    model = mr.POPAN.from_formula(formula, frame, intervals=INTERVALS, fixed=fixed)
    params, expected = nudged(model), 0.0
    for sex, rows in frame.groupby("sex"):
        phi, pent = (by_time(model, params, name, range(1, 7), sex=sex) for name in ("phi", "pent"))
        parts = [1 - pent.sum(), *pent], phi**INTERVALS, by_time(model, params, "p", range(1, 8), sex=sex)
        size, n = model.predict(params, {"sex": sex}, which="N").item(), rows.freq.abs().sum()
        expected += sum(
            abs(f) * np.log(stay_probability(ch, *parts, f < 0)) for ch, f in zip(rows.ch, rows.freq, strict=True)
        )
        never = stay_probability("000.000" if sex == "M" else "0000000", *parts)
        expected += (size - n) * np.log(never) + gammaln(size + 1) - gammaln(size - n + 1)
    assert_allclose(model.loglike(params), expected, rtol=1e-11)
    assert_allclose(model.loglikeobs(params) @ frame.freq.abs(), expected, rtol=1e-11)
    assert_allclose(model.score(params), finite_differences(model.loglike, params), rtol=1e-5, atol=1e-5)


def test_chance_of_being_seen_is_the_sum_over_histories():
    model = mr.POPAN.from_formula("phi ~ Time; p ~ time; pent ~ time", mr.CaptureHistories(seen_histories(4)))
    params = nudged(model)
    phi, pent = (by_time(model, params, name, range(1, 4)) for name in ("phi", "pent"))
    parts = [1 - pent.sum(), *pent], phi, by_time(model, params, "p", range(1, 5))
    seen, theta = model.problem.likelihood.seen, model._working(params)
    assert_allclose(
        np.exp(seen.by_unit(theta)), sum(stay_probability(ch, *parts) for ch in seen_histories(4)), rtol=1e-12
    )
    assert_allclose(seen.objective(theta)[1], finite_differences(lambda x: seen.objective(x)[0], theta), atol=1e-7)


def test_full_model_counts_and_gives_jolly_seber_estimates():
    data = mr.datasets.frogs(200_000)
    with pytest.warns(mr.IdentifiabilityWarning):
        results = mr.POPAN.from_formula("phi ~ time; p ~ time; pent ~ time", data).fit()
    assert results.converged
    assert results.edf == 3 * 7 - 3
    assert results.estimates("N").status.item() == "confounded"
    abundance, seen = results.abundance(), data.codes == ord("1")
    assert list(abundance.status) == ["confounded", *["ok"] * 5, "confounded"]
    for t in range(1, 6):
        before, now, after = seen[:, :t].any(axis=1), seen[:, t], seen[:, t + 1 :].any(axis=1)
        marked = (before & now).sum() + now.sum() * (before & ~now & after).sum() / (now & after).sum()
        assert_allclose(abundance.estimate[t], now.sum() * marked / (before & now).sum(), rtol=2e-4)


def test_abundance_and_births_allow_for_losses_and_intervals():
    frame = awkward_frogs()
    results = mr.POPAN.from_formula(BY_SEX, frame, intervals=INTERVALS).fit()
    sizes, births, phi = results.abundance(by="sex"), results.estimates("births"), results.predict().item()
    for sex, total in zip("FM", results.estimates("N").estimate, strict=True):
        size, born = (table.estimate[table.sex == sex].to_numpy() for table in (sizes, births))
        lost = frame[(frame.sex == sex) & (frame.freq < 0)]
        removed = np.bincount(lost.ch.str.rindex("1"), -lost.freq, 7)
        assert_allclose(size[0] + born.sum(), total, rtol=1e-10)
        assert_allclose(size[1:], (size - removed)[:-1] * phi**INTERVALS + born, rtol=1e-10)
    assert_allclose(results.abundance().estimate, sizes.groupby("time").estimate.sum(), rtol=1e-10)
    assert (sizes.status == "ok").all()
    assert results.nobs == (frame.ch.str.count("1") * frame.freq.abs()).sum()


def test_truth_is_recovered(fit):
    for name, truth in {"phi": 0.7, "p": [0.4, 0.55], "pent": 0.12, "N": 600}.items():
        table = fit.estimates(name)
        assert (np.abs(table.estimate - truth) < 3 * table.se).all()


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_bootstrap_errors_match_the_delta_method(fit, kind):
    bootstrap = fit.bootstrap(150, kind=kind, seed=1)
    for table in (lambda r: r.estimates("N"), lambda r: r.estimates("pent"), lambda r: r.abundance()):
        assert_allclose(table(bootstrap).se, table(fit).se, rtol=0.2)


def test_number_seen_varies_in_simulation(fit):
    seen, n = [fit.simulate(seed=seed).n_animals for seed in range(60)], fit.model.dataset.n_animals
    assert abs(np.mean(seen) - n) < 8
    assert_allclose(np.std(seen), np.sqrt(n * (1 - n / fit.estimates("N").estimate.sum())), rtol=0.3)


def test_no_births_and_no_deaths_is_lincoln_petersen():
    data = pd.DataFrame({"ch": ["11", "10", "01"], "freq": [2000, 3000, 6000]})
    results = mr.POPAN.from_formula("p ~ time", data, fixed={"phi": 1, "pent": 0}).fit()
    assert_allclose(results.abundance().estimate, 5000 * 8000 / 2000, rtol=5e-4)
    assert set(results.estimates("births").status) == {"fixed"}


def test_everyone_seen_puts_n_on_its_boundary():
    data = pd.DataFrame({"ch": ["111", "110", "100", "011", "010", "001"], "freq": [9, 5, 7, 6, 3, 8]})
    results = mr.POPAN.from_formula("phi ~ 1", data, fixed={"p": 1}).fit()
    table = results.estimates("N")
    assert (results.converged, round(table.estimate.item(), 3), table.status.item()) == (True, 38, "boundary")


def test_occasions_with_no_new_animals_are_boundaries():
    histories = ["1111", "1110", "1100", "1000", "1011", "1101", "0111", "0100"]
    data = pd.DataFrame({"ch": histories, "freq": [30, 20, 20, 20, 9, 9, 4, 3]})
    popan, pradel = mr.POPAN.from_formula("pent ~ time", data).fit(), mr.Pradel.from_formula("f ~ time", data).fit()
    assert (popan.edf, pradel.edf) == (6, 5)
    assert list(popan.estimates("pent").status[1:]) == list(pradel.estimates("f").status[1:]) == ["boundary"] * 2
    assert set(popan.abundance().status) == set(pradel.estimates("growth").status) == {"ok"}


def test_fits_with_different_groups_are_not_compared(fit):
    data = fit.model.dataset
    with pytest.raises(mr.DataError, match="groups="):
        mr.compare([fit, mr.POPAN.from_formula("p ~ 1", data).fit()])
    pooled = mr.POPAN.from_formula("p ~ 1; N ~ sex", data).fit()
    selection = mr.search(mr.POPAN, data, p=["1", "sex"], N=["sex"])
    assert_allclose(selection.table.llf, mr.compare([fit, pooled]).table.llf, atol=1e-6)


def test_a_search_keeps_the_same_groups_for_every_candidate(fit):
    with pytest.warns(UserWarning, match="write N ~ sex"):
        table = mr.search(mr.POPAN, fit.model.dataset, p=["1", "sex"]).table
    with pytest.warns(UserWarning, match="write N ~ sex"):
        grouped = mr.POPAN.from_formula("p ~ 1", fit.model.dataset, groups="sex").fit()
    assert_allclose(table.llf[table.p == "1"], grouped.llf, atol=1e-6)


def test_results_pickle(fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).abundance(), fit.abundance())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("p ~ sex + x", {}, "individual covariate 'x'"),
        ("p ~ 1", {}, "has a dot at an occasion"),
        ("p ~ sex + age", {}, "Unknown variable 'age'"),
        ("p ~ sex", {"fixed": {"N": 500}}, "N cannot be fixed"),
        ("p ~ sex", {"fixed": {"pent": 0.3}}, "must sum to 1"),
        ("p ~ sex", {"groups": "sx"}, "not a constant covariate"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mr.POPAN.from_formula(formula, awkward_frogs(), **options).fit()
