"""Functions of the parameters, and those that are built in."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrstats as mr
from mrstats.results.quantities.process import variance_components

COLUMNS = ["estimate", "se", "lower", "upper"]
INTERVALS = np.array([1, 0.5, 2, 1, 1.5, 1, 1, 3, 1])


@pytest.fixture(scope="module")
def by_sex():
    return mr.CJS.from_formula("phi ~ sex; p ~ 1", mr.datasets.dipper()).fit()


@pytest.fixture(scope="module")
def by_time():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.IdentifiabilityWarning)
        return mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper()).fit()


def test_a_parameter_is_its_own_table(by_sex):
    for results in (by_sex, by_sex.bootstrap(30, seed=1)):
        table = results.derive(lambda v: v["phi"], link="logit")
        pd.testing.assert_frame_equal(table, results.estimates("phi"), rtol=1e-7)


def test_coefficients_and_predictions(by_sex):
    def function(v):
        odds = v.predict({"sex": ["Female", "Male"]}).pipe(lambda phi: phi / (1 - phi))
        return {"by hand": odds[1] / odds[0], "coefficient": np.exp(v["phi:sex[T.Male]"])}

    table = by_sex.derive(function, link="log")
    assert list(table.name) == ["by hand", "coefficient"]
    assert_allclose(table[["lower", "upper"]], [np.exp(by_sex.conf_int().iloc[1])] * 2, rtol=1e-7)


def test_an_identified_product_of_confounded_parameters_is_ok(by_time):
    table = by_time.derive(lambda v: [v["phi"][1986] * v["p"][1987], v["phi"][1986], v["phi"].mean()])
    assert list(table.status) == ["ok", "confounded", "confounded"]
    assert_allclose(table.iloc[0][["estimate", "se"]].astype(float), [52 / 98, (52 * 46 / 98**3) ** 0.5], rtol=1e-4)


def test_fixed_and_boundary_carry_over():
    data = pd.DataFrame({"ch": ["1111", "1112", "1200", "1110"], "freq": [5, 3, 2, 1]})
    results = mr.KnownFate.from_formula("phi ~ time", data, fixed={"phi": {"time == 3": 0.6}}).fit()
    table = results.derive(lambda v: [*v["phi"], v["phi"].prod()])
    assert list(table.status) == ["ok", "boundary", "fixed", "ok"]
    assert list(results.life_expectancy().status) == ["ok", "boundary", "fixed"]
    assert_allclose(table.se[3], 0.6 * table.se[0], rtol=1e-6)


def test_a_posterior_gives_the_probability_of_an_event(by_sex):
    pytest.importorskip("nutpie")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = by_sex.model.sample(300, chains=1, tune=200, seed=1)
    table = posterior.derive(lambda v: [v["phi"]["Male"] > v["phi"]["Female"], v["p"]])
    assert abs(table.estimate[0] - stats.norm.cdf(by_sex.tvalues.iloc[1])) < 0.12
    assert_allclose(table[COLUMNS].iloc[1], posterior.estimates("p")[COLUMNS].iloc[0], rtol=1e-3)


def test_life_expectancy_without_age(by_sex):
    phi, table = by_sex.estimates("phi"), by_sex.life_expectancy()
    assert_allclose(table.estimate, -1 / np.log(phi.estimate), rtol=1e-10)
    assert_allclose(table.se, phi.se / phi.estimate / np.log(phi.estimate) ** 2, rtol=1e-6)


def test_age_classes_and_unequal_intervals():
    options = {"age_classes": [0, 1, 3.5], "intervals": INTERVALS}
    results = mr.CJS.from_formula("phi ~ age + weight", mr.datasets.pups(500), **options).fit()
    phi = results.predict({"age": [0, 1, 3.5], "weight": 20}).to_numpy()
    yearly = phi[[0, 1, 1, 2, 2, 2, 2, 2, 2]]
    assert_allclose(results.cumulative_survival(at={"weight": 20}).estimate, np.cumprod(yearly**INTERVALS), rtol=1e-10)
    later = results.cumulative_survival(start=8, at={"weight": 20, "Age": 1})
    assert list(later.time) == [9, 10]
    assert_allclose(later.estimate, [phi[1] ** 3, phi[1] ** 3 * phi[2]], rtol=1e-10)
    age = np.arange(0.0005, 300, 0.001)
    alive = np.exp(np.cumsum(np.log(phi)[np.searchsorted([1, 3.5], age)]) * 0.001)
    expected = [alive[age > start].sum() * 0.001 / alive[age > start][0] for start in (0, 1, 3.5)]
    assert_allclose(results.life_expectancy(at={"weight": 20}).estimate, expected, rtol=1e-3)


def test_a_robust_design_counts_primary_periods_and_the_noise_in_abundance():
    options = {"primaries": [4] * 5, "intervals": [1, 2, 0.5, 1]}
    results = mr.RobustDesign.from_formula("phi ~ 1; p ~ 1", mr.datasets.porpoises(), **options).fit()
    assert_allclose(results.cumulative_survival().estimate, results.predict().item() ** np.array([1, 3, 3.5, 4.5]))
    assert_allclose(results.derive(lambda v: v.abundance()).se, results.abundance().se, rtol=1e-6)
    assert results.derive(lambda v: v.abundance()[5] / v.abundance()[1]).status.item() == "ok"


def test_cells_that_no_animal_informs_are_not_used():
    results = mr.CJS.from_formula("phi ~ age * time", mr.datasets.pups(500), age_classes=[0, 1]).fit()
    assert results.life_expectancy().time.min() == 2
    with pytest.raises(mr.DataError, match="No animal informs phi"):
        results.cumulative_survival(at={"Age": 1})


def test_variance_components_with_equal_errors():
    values = np.array([0.5, 0.62, 0.71, 0.44, 0.58, 0.66])
    found = variance_components(values, 0.001 * np.eye(6), 0.05)
    limits = 5 * values.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 5) - 0.001
    expected = [values.mean(), values.var(ddof=1) - 0.001, *limits]
    assert_allclose([found[key] for key in ("mean", "estimate", "lower", "upper")], expected, rtol=1e-8)


def test_process_variance_uses_the_sampling_covariance(by_time):
    phi = by_time.estimates("phi").estimate[:5].to_numpy()
    slopes = np.zeros((5, 12))
    slopes[:, :5] = np.column_stack([np.ones(5), np.eye(5)[:, 1:]]) * (phi * (1 - phi))[:, None]
    expected = variance_components(phi, by_time.cov_params(slopes), 0.05)
    table = by_time.process_variance("phi")
    assert table.n_times.item() == 5
    assert_allclose(table[list(expected)].iloc[0], list(expected.values()), rtol=1e-5)


def test_process_variance_finds_the_truth_and_not_the_noise():
    rng = np.random.default_rng(1)
    phi, sex = rng.normal(0.7, 0.06, 39), np.resize(["F", "M"], 7800)
    survival = np.where(sex[:, None] == "F", phi, 0.7)
    data = mr.datasets.simulate_survival(
        1 + np.arange(7800) // 200, 40, phi=survival, p=0.7, covariates={"sex": sex}, seed=rng
    )
    table = mr.CJS.from_formula("phi ~ sex * time", data).fit().process_variance("phi").set_index("sex")
    assert table.lower["F"] < phi.var(ddof=1) < table.upper["F"]
    assert table.upper["M"] < table.lower["F"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.derive(lambda v: 1.0), "reads nothing"),
        (lambda r: r.derive(lambda v: -v["p"], link="log"), "cannot take"),
        (lambda r: r.derive(lambda v: v["psi"]), "psi"),
        (lambda r: r.process_variance("phi"), "put time in the formula"),
        (lambda r: r.cumulative_survival(start=1987), "before the last"),
        (lambda r: r.life_expectancy(at={"weight": 1}), "cannot set 'weight'"),
    ],
)
def test_refusals(by_sex, call, message):
    with pytest.raises(ValueError, match=message):
        call(by_sex)
