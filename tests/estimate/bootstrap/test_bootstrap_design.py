"""The bootstrap keeps the whole design: overdispersion, random levels, smoothing and known sizes."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import mrstats as mr

KINDS = ["nonparametric", "parametric"]
DRAWS = 0.2  # four standard errors of an SD from 200 draws


def closed(p, n, seed=0):
    rng = np.random.default_rng(seed)
    caught = rng.random((n, 5)) < np.reshape(p, (-1, 1))
    ch = pd.Series(["".join(map(str, row)) for row in caught.astype(int) if row.any()], name="ch")
    return ch.value_counts().rename("freq").reset_index()


@pytest.mark.parametrize("kind", KINDS)
def test_copies_of_animals_with_c_hat_have_the_error_of_the_originals(kind):
    table = pd.DataFrame({"ch": ["11", "12"], "freq": [4 * 120, 4 * 80]})
    bootstrap = mr.KnownFate.from_formula("phi ~ 1", table).fit(c_hat=4).bootstrap(200, kind=kind, seed=1)
    assert_allclose(bootstrap.estimates("phi").se, np.sqrt(0.6 * 0.4 / 200), rtol=DRAWS)
    assert_allclose(bootstrap.bse, np.sqrt(1 / 120 + 1 / 80), rtol=DRAWS)


def test_overdispersion_that_resampling_shows_is_not_counted_twice():
    model = mr.Closed.from_formula("p ~ 1", closed(np.repeat([0.25, 0.9], 300), 600))
    plain, mild, strong = (model.fit(c_hat=c_hat) for c_hat in (1, 1.5, 6))
    resampled = plain.bootstrap(200, seed=1).bse
    assert (resampled > np.sqrt(1.5) * plain.bse).all()
    assert_allclose(mild.bootstrap(200, seed=1).bse, resampled, rtol=1e-6)
    assert_allclose(strong.bootstrap(200, seed=1).bse, strong.bse, rtol=DRAWS)


def test_stretched_replicates_stay_in_the_range_of_an_identity_link():
    table = pd.DataFrame({"ch": ["11", "12"], "freq": [95, 5]})
    results = mr.KnownFate.from_formula("phi ~ 1", table, links={"phi": "identity"}).fit(c_hat=9)
    values = results.bootstrap(30, seed=1).replicates.to_numpy()
    assert 0.999 < values.max() <= 1 + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_of_random_sites_has_the_error_between_sites(kind):
    lived = np.random.default_rng(0).binomial(200, expit(np.linspace(-1, 1.5, 20)))
    table = pd.DataFrame(
        {"ch": np.repeat(["11", "12"], 20), "freq": [*lived, *(200 - lived)], "site": [*range(20)] * 2}
    )
    results = mr.KnownFate.from_formula("phi ~ re(site)", table).fit()
    bootstrap = results.bootstrap(200, kind=kind, bands="plain", seed=1)
    assert bootstrap.bse["phi:Intercept"] == pytest.approx(stats.sem(logit(lived / 200)), rel=DRAWS)
    # Each site is still known as well as its own animals tell, and its interval is not shrunk a second time.
    found, fitted = bootstrap.estimates("phi"), results.estimates("phi")
    assert_allclose(found.se, fitted.se, rtol=DRAWS)
    assert_allclose((found.lower + found.upper) / 2, fitted.estimate, atol=0.015)


def test_levels_with_one_animal_are_not_resampled_in_silence(recwarn):
    rng = np.random.default_rng(0)
    seen = rng.random((30, 8)) < expit(rng.normal(size=(30, 1)))
    table = pd.DataFrame({"ch": ["1" + "".join(map(str, row)) for row in seen.astype(int)], "animal": range(30)})

    def fit(data):
        return mr.CJS.from_formula("p ~ re(animal)", data, fixed={"phi": 1}).fit(smoothing=1)

    single = fit(table)
    single.bootstrap(2, kind="parametric", seed=1)
    fit(table.assign(freq=3)).bootstrap(2, seed=1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"levels of re\(animal\) in p have only one or two"):
        bootstrap = single.bootstrap(2, seed=1)
    assert "kind='parametric'" in bootstrap.summary().extra_txt


def test_a_curve_that_is_smoothed_flat_keeps_room_to_bend():
    x = np.linspace(-2, 2, 21)
    lived = np.round(40 * expit(0.4 * x)).astype(int)
    table = pd.DataFrame({"ch": np.repeat(["11", "12"], 21), "freq": [*lived, *(40 - lived)], "x": [*x, *x]})
    model, grid = mr.KnownFate.from_formula("phi ~ bs(x)", table), {"x": [-2, 0, 2]}
    refits = []
    for bands in ("wide", "plain"):
        results = model.fit(bands=bands)
        bootstrap = results.bootstrap(200, seed=1)
        assert results.edf < 2.01
        assert_allclose(bootstrap.get_prediction(grid).se_mean, results.get_prediction(grid).se_mean, rtol=DRAWS)
        file = io.BytesIO()
        bootstrap.save(file)
        loaded = mr.load(io.BytesIO(file.getvalue()))
        assert loaded.bands == bands
        assert loaded.replicates.equals(bootstrap.replicates)
        assert loaded.get_prediction(grid).se_mean.equals(bootstrap.get_prediction(grid).se_mean)
        refits.append(bootstrap.replicates)
    assert_allclose(*refits)  # the coefficients make no allowance for the smoothing


@pytest.mark.parametrize("kind", KINDS)
def test_a_known_population_gives_the_binomial_error(kind):
    table = closed(0.15, 400)
    model = mr.Closed.from_formula("p ~ 1", table, likelihood="full", fixed={"f0": 400 - table.freq.sum()})
    p = table.freq @ table.ch.str.count("1") / 2000
    values = expit(model.fit().bootstrap(200, kind=kind, seed=1).replicates["p:Intercept"])
    assert values.std() == pytest.approx(np.sqrt(p * (1 - p) / 2000), rel=DRAWS)


def test_the_coefficient_of_the_number_missed_has_its_whole_error():
    results = mr.Closed.from_formula("p ~ 1", closed(0.4, 600), likelihood="full").fit()
    assert_allclose(results.bootstrap(200, seed=1).bse, results.bse, rtol=DRAWS)


def test_a_bootstrap_of_format_1_gains_what_its_refits_lack():
    with pytest.warns(UserWarning, match="smoothing was chosen with c_hat=1, but the errors have c_hat=2"):
        bootstrap = mr.load(Path(__file__).parents[2] / "export/files/legacy/bootstrap_random_sites.mrs")
    average = {"site": [None]}
    expected = bootstrap.results.get_prediction(average).se_mean
    assert_allclose(bootstrap.get_prediction(average).se_mean, expected, rtol=DRAWS * np.sqrt(2))
    # The variance was estimated with no overdispersion, and the c_hat of the errors does not enlarge it.
    assert bootstrap.results.summary().parts[2].rows[0][-1] == f"{bootstrap.results.smoothing.iloc[0] ** -0.5:.3g}"


@pytest.mark.filterwarnings("ignore:.*c.hat")
def test_a_bootstrap_of_format_1_keeps_its_replicates_when_saved_again():
    path = Path(__file__).parents[2] / "export/files/v1/bootstrap.mrs"
    saved = json.loads(path.with_suffix(".json").read_text("utf-8"))
    first = mr.load(path)
    file = io.BytesIO()
    first.save(file)
    again = mr.load(io.BytesIO(file.getvalue()))
    for name in first.params.index:
        assert_allclose(first.replicates[name], saved[f"replicates: {name}"], rtol=1e-9)
    assert again.replicates.equals(first.replicates)
    assert again.bse.equals(first.bse)
    assert again.estimates("phi").equals(first.estimates("phi"))
