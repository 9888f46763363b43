"""The model that docs/architecture.md adds, through every method, against a binomial GLM."""

import pickle
import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ConvergenceWarning")
PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
N_OCCASIONS = 6


@pytest.fixture(scope="module")
def Residence():
    namespace = {"__name__": "architecture"}
    for block in re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(block, namespace)
    return namespace["Residence"]


@pytest.fixture(scope="module")
def animals():
    """The probability of staying rises with mass, and not with the site."""
    rng = np.random.default_rng(1)
    n = 600
    mass = rng.normal(size=n).round(1)
    first = rng.integers(3, size=n)
    last = np.minimum(first + rng.geometric(expit(-1 - 0.6 * mass)) - 1, N_OCCASIONS - 1)
    ch = ["0" * a + "1" * (b - a + 1) + "0" * (N_OCCASIONS - 1 - b) for a, b in zip(first, last, strict=True)]
    return pd.DataFrame({"ch": ch, "mass": mass, "site": rng.choice(["a", "b"], n)})


@pytest.fixture(scope="module")
def data(animals):
    return animals.value_counts().rename("freq").reset_index()


@pytest.fixture(scope="module")
def fit(Residence, data):
    return Residence.from_formula("phi ~ mass", data).fit()


def glm(animals, terms):
    rows = [
        (int(animal.ch[t + 1]), animal.mass, animal.site)
        for animal in animals.itertuples()
        for t in range(N_OCCASIONS - 1)
        if animal.ch[t] == "1"
    ]
    return smf.logit(f"stayed ~ {terms}", pd.DataFrame(rows, columns=["stayed", "mass", "site"])).fit(disp=0)


def test_fit(fit, animals, data):
    plain = glm(animals, "mass")
    assert data.freq.max() > 1
    assert fit.nobs == plain.nobs
    assert_allclose(fit.llf, plain.llf, atol=1e-6)
    assert_allclose(fit.params, plain.params, atol=1e-5)
    assert_allclose(fit.bse, plain.bse, rtol=1e-4)
    assert "Residence results" in str(fit.summary())


def test_spline(Residence, data, fit):
    model = Residence.from_formula("phi ~ bs(mass)", data)
    stiff = model.fit(smoothing=1e12)
    assert_allclose([stiff.llf, stiff.edf], [fit.llf, fit.edf], atol=1e-4)
    assert_allclose(model.fit().predict({"mass": [-1, 0, 1]}), expit(1 + 0.6 * np.array([-1, 0, 1])), atol=0.05)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_bootstrap(fit, kind):
    replicates = fit.bootstrap(100, kind=kind, seed=1)
    assert replicates.n_failed == 0
    assert_allclose(replicates.bse, fit.bse, rtol=0.3)  # four standard errors of an SD from 100 draws
    assert (np.abs(replicates.replicates.mean() - fit.params) < 0.4 * fit.bse).all()


def test_search(Residence, data, animals):
    table = mr.search(Residence, data, phi=mr.subsets("mass + site")).table
    assert len(table) == 4
    assert_allclose(table.llf, [glm(animals, terms).llf for terms in table.phi], atol=1e-6)


def test_boost(fit):
    early, late = (fit.model.boost(mstop=mstop, nu=0.3, validation=0) for mstop in (2, 2000))
    assert 0 <= early.params["phi:mass"] < fit.params["phi:mass"]
    assert (np.abs(late.params - fit.params) < 0.01 * fit.bse).all()


def test_sample(fit):
    pytest.importorskip("nutpie")
    posterior = fit.model.sample(seed=1, n_jobs=1)
    assert (np.abs(posterior.params - fit.params) < 0.4 * fit.bse).all()
    assert_allclose(posterior.bse, fit.bse, rtol=0.2)


def test_heterogeneity(Residence, animals):
    model = Residence.from_formula("phi ~ 1", animals, heterogeneity=2)
    phi, share = expit([0.3, 1.8]), expit([0.5, -0.5])
    stayed = animals.ch.str.count("1").to_numpy()[:, None] - 1
    left = animals.ch.str.endswith("0").to_numpy()[:, None]
    assert_allclose(model.loglike([0.3, 1.5, -0.5]), np.log(phi**stayed * (1 - phi) ** left @ share).sum())


def test_a_parameter_that_the_data_cannot_estimate_is_found(Residence, animals):
    model = Residence.from_formula("phi ~ time", animals[animals.ch.str[0] == "1"], heterogeneity="normal")
    with pytest.warns(mr.IdentifiabilityWarning, match="Confounded"):
        assert model.fit().edf == N_OCCASIONS - 1


def test_bad_data_are_refused_by_row(Residence):
    with pytest.raises(mr.DataError, match=r"101 in row 2.*not one whole run"):
        Residence.from_formula("phi ~ 1", pd.DataFrame({"ch": ["110", "101"]}))


def test_a_subclass_may_count_its_sample_otherwise():
    class Effective(mr.CJS):
        @property
        def nobs(self):
            return 30

    results = Effective("phi ~ 1", mr.datasets.dipper()).fit()
    assert results.nobs == 30
    assert results.aicc == pytest.approx(results.aic + 2 * 2 * 3 / (30 - 2 - 1))


class Counted(mr.CJS):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.count = 40

    @property
    def nobs(self):
        return self.count


def test_a_subclass_keeps_its_attributes_in_every_result():
    data = mr.datasets.dipper()
    model = Counted("phi ~ sex", data)
    first = model.fit()
    model.count = 10
    assert (first.nobs, model.fit().nobs) == (40, 10)
    assert model.boost(mstop=5, validation=0).model.count == 10
    found = mr.search(Counted, data, phi=["1", "sex"])
    assert (found.nobs, found.best.nobs) == (40, 40)


def test_a_search_passes_on_a_subclass_s_own_option():
    class Labelled(mr.CJS):
        def __init__(self, *args, label=None, **options):
            super().__init__(*args, **options)
            self.label = label

    assert mr.search(Labelled, mr.datasets.dipper(), phi=["1", "sex"], label="river").model.label == "river"


def test_the_sample_is_counted_again_for_each_fit():
    class Listed(mr.CJS):
        @property
        def nobs(self):
            return sum(self.counts)

    model = Listed("phi ~ 1", mr.datasets.dipper())
    model.counts = [40]
    first = model.fit()
    model.counts.append(10)
    assert (first.nobs, model.fit().nobs) == (40, 50)


LISTS = pd.DataFrame({"ch": ["100", "010", "001", "110", "101", "011", "111"], "freq": [30, 25, 28, 12, 14, 11, 6]})


def test_a_subclass_keeps_its_attributes_through_the_lasso():
    class Effective(mr.Closed):
        count = 40

        @property
        def nobs(self):
            return self.count

    model = Effective("p ~ 1", LISTS)
    model.count = 10
    assert model.fit_lasso(rho=1.0).refit().nobs == 10


def test_the_method_of_a_fit_reaches_no_other_model(monkeypatch):
    results = mr.Closed("p ~ 1", LISTS).fit(method="em")
    monkeypatch.delattr("mrstats.models.closed.model.estimate_by_em")
    assert mr.compare([results]).model.fit(method="direct").llf == pytest.approx(results.llf)


def test_a_deleted_attribute_is_not_pickled():
    model = mr.CJS("phi ~ 1", mr.datasets.dipper())
    model.lock = threading.Lock()
    model.fit()
    del model.lock
    assert pickle.loads(pickle.dumps(model)).formula == model.formula
