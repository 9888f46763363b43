"""Individual effects in the open models, and what all models with them share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats.results.coefficients import findings_of

VOLES = mr.datasets.voles()
HERMITE, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
RECORDS = pd.DataFrame({"ch": ["1010", "1102", "0110", "0001", "1200", "1111", "1000"], "freq": [2, 1, -3, 1, 4, 2, 6]})


def at_effects(cls, data, params, effects, masses):
    """Average the probabilities of a model with no effects over shifts of its first two intercepts."""
    plain = cls.from_formula("phi ~ 1; p ~ 1", data, intervals=[1, 0.5, 2])
    shifts = np.pad(effects, ((0, 0), (0, len(params) - 2)))
    return np.log(masses @ np.exp([plain.loglikeobs(params + shift) for shift in shifts]) / masses.sum())


@pytest.mark.parametrize("cls", [mr.CJS, mr.MRR])
@pytest.mark.parametrize(
    ("heterogeneity", "own", "effects", "masses"),
    [
        ("normal", [np.log(0.8)], np.outer(HERMITE, [0, 0.8]), WEIGHTS),
        ({"Phi": "normal"}, [np.log(0.7)], np.outer(HERMITE, [0.7, 0]), WEIGHTS),
        (3, [1.0, 0.5, np.log(2), np.log(3)], [[0, 0], [0, 1], [0, 1.5]], np.array([1, 2, 3])),
        ({"phi": 2, "p": 2}, [1.0, -0.6, logit(0.3)], [[0, 0], [-0.6, 1]], np.array([0.7, 0.3])),
        (
            {"phi": "normal", "p": 2},
            [np.log(0.5), 1.0, logit(0.3)],
            [[0.5 * z, shift] for shift in (0, 1) for z in HERMITE],
            np.outer([0.7, 0.3], WEIGHTS).ravel(),
        ),
    ],
)
def test_a_mixture_of_the_plain_model(cls, heterogeneity, own, effects, masses):
    data = RECORDS if cls is mr.MRR else RECORDS.assign(ch=RECORDS.ch.str.replace("2", "0"))
    model = cls.from_formula("phi ~ 1; p ~ 1", data, heterogeneity=heterogeneity, intervals=[1, 0.5, 2])
    base = np.array([0.6, -0.3, -1.0][: 2 + (cls is mr.MRR)])
    params = np.append(base, own)
    np.testing.assert_allclose(model.loglikeobs(params), at_effects(cls, data, base, effects, masses), atol=1e-7)
    steps = 1e-5 * np.eye(len(params))
    numeric = [(model.loglike(params + step) - model.loglike(params - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(model.score(params), numeric, atol=1e-6)


@pytest.mark.parametrize(
    ("heterogeneity", "truth"),
    [({"phi": "normal", "p": "normal"}, [1.0, 0.0, np.log(1.2), np.log(0.8)]), (2, [1.5, -1.2, 2.5, -0.4])],
)
def test_cjs_recovers_what_it_simulates(heterogeneity, truth):
    marked = pd.DataFrame({"ch": ["111111", "011111"], "freq": 5000})
    data = mr.CJS.from_formula("phi ~ 1", marked, heterogeneity=heterogeneity).simulate(truth, seed=1)
    results = mr.CJS.from_formula("phi ~ 1", data, heterogeneity=heterogeneity).fit(starts=1)
    error = results.params - truth
    assert stats.chi2.sf(error @ np.linalg.solve(results.cov_params(), error), 4) > 1e-3
    assert results.bse.max() < 0.3


def test_tables_of_latent_classes():
    results = mr.Closed.from_formula("p ~ sex", VOLES, heterogeneity=2).fit()
    level, male, shift, share = results.params
    table, shares = results.estimates("p"), results.estimates("pi")
    assert list(table.mixture) == [1, 1, 2, 2]
    np.testing.assert_allclose(table.estimate, expit(level + np.array([0, male, shift, male + shift])))
    np.testing.assert_allclose(shares.estimate, expit([-share, share]))
    np.testing.assert_allclose(shares.se, results.bse.iloc[3] * shares.estimate.prod())
    assert results.predict({"sex": "M", "mixture": 2})[0] == pytest.approx(table.estimate[3])

    def mean(params):
        return results.model.predict(params, {"sex": "F"})[0]

    row = results.get_prediction({"sex": "F"}).summary_frame().iloc[0]
    assert row.estimate == pytest.approx(table.estimate[[0, 2]].to_numpy() @ shares.estimate)
    slope = np.array([(mean(results.params + h) - mean(results.params - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert row.se == pytest.approx(np.sqrt(slope @ results.cov_params().to_numpy() @ slope), rel=1e-5)
    assert len(findings_of(results).fit.starts) > 1
    assert len(results.plot("p", x="sex").get_legend().texts) == 2


def test_fixing_a_distributions_parameters():
    plain = mr.Closed.from_formula("p ~ b", VOLES).fit()
    for heterogeneity, fixed in [("normal", {"sigma": 0}), (2, {"pi": 0, "shift": 1}), (2, {"pi": 0.4, "shift": 0})]:
        results = mr.Closed.from_formula("p ~ b", VOLES, heterogeneity=heterogeneity, fixed=fixed).fit(starts=1)
        assert (results.llf, results.edf) == pytest.approx((plain.llf, 2), abs=1e-7)
    assert list(results.estimates("pi").estimate) == pytest.approx([0.6, 0.4])
    assert set(results.estimates("pi").status) == {"fixed"}


@pytest.mark.parametrize(("heterogeneity", "name"), [("normal", "sigma_p"), ("beta", "rho_p")])
def test_no_heterogeneity_is_a_boundary(heterogeneity, name):
    alike = pd.DataFrame({"ch": ["100", "010", "001", "110", "011", "101", "111"], "freq": [9, 9, 9, 14, 14, 14, 3]})
    results, plain = (mr.Closed.from_formula("p ~ 1", alike, heterogeneity=h).fit() for h in (heterogeneity, None))
    assert results.estimates(name).status[0] == "boundary"
    pd.testing.assert_frame_equal(results.abundance(), plain.abundance(), rtol=1e-3)


def test_a_rule_that_is_too_coarse_says_so():
    data = mr.datasets.voles(2000)
    with pytest.warns(ConvergenceWarning, match=r"not accurate.*Normal\(nodes=\d+\)"):
        mr.Closed.from_formula("p ~ b", data, heterogeneity="normal", fixed={"sigma": 150}).fit()


def test_arrays_and_other_parameters_are_refused():
    with pytest.raises(mr.DataError, match="whole history"):
        mr.CJS.from_formula("phi ~ 1", mr.datasets.dipper(), heterogeneity="normal")
    with pytest.raises(mr.FormulaError, match="can be on p or phi"):
        mr.MRR.from_formula("phi ~ 1", RECORDS, heterogeneity={"r": "normal"})
    with pytest.raises(mr.FormulaError, match="share their latent classes"):
        mr.MRR.from_formula("phi ~ 1", RECORDS, heterogeneity={"phi": 2, "p": 3})
