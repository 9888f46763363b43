"""Every method on every model class. docs/methods.md shows this table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ConvergenceWarning")
INTERVALS = {"intervals": [1, 1.5, 0.5, 1, 1]}


@dataclass
class Case:
    """A simulated study in which the parameter `name` depends on the number `x`, and not on the factor `g`."""

    kind: type
    truth: dict
    options: dict = field(default_factory=dict)
    others: str = ""
    name: str = "phi"
    x: str = "mass"
    g: str = "site"
    n_occasions: int = 6
    n_animals: int = 900
    planning: dict = field(default_factory=dict)

    def formula(self, terms):
        return f"{self.name} ~ {terms}; {self.others}"

    def model(self, terms, data=None):
        return self.kind.from_formula(self.formula(terms), self.data if data is None else data, **self.options)

    @cached_property
    def data(self):
        """Equal rows are merged, so that frequencies exceed 1."""
        covariates = {"mass": stats.randint(-3, 4), "site": ["a", "b", "c"]} if self.x == "mass" else None
        study = mr.Study(
            self.kind,
            self.formula(self.x),
            self.truth | {self.name: lambda cells: 1 / (1 + np.exp(-self.level - 0.15 * cells[self.x]))},
            n_occasions=self.n_occasions,
            covariates=covariates,
            **self.planning,
            **self.options,
        )
        frame = study.simulate(self.n_animals, seed=1).to_frame()
        return frame.groupby([c for c in frame if c != "freq"], as_index=False, observed=True).freq.sum()

    @property
    def level(self):
        return logit(0.7 if self.name == "phi" else 0.35)

    @cached_property
    def fit(self):
        return self.model(self.x).fit()

    @property
    def slope(self):
        return f"{self.name}:{self.x}"


FIXED = {"fixed": {"p": {"time == 3": 0.5}}}
CASES = {
    "CJS": Case(mr.CJS, {"p": 0.6}, INTERVALS | FIXED),
    "MRR": Case(mr.MRR, {"p": 0.5, "r": 0.3}, INTERVALS | FIXED),
    "DeadRecovery": Case(mr.DeadRecovery, {"r": 0.5}, INTERVALS, n_animals=3000),
    "KnownFate": Case(mr.KnownFate, {}, INTERVALS),
    "MultiState": Case(
        mr.MultiState,
        {"p": 0.6, "psi": {"state != to_state": 0.25}},
        INTERVALS | FIXED,
        planning={"states": ["A", "B"]},
    ),
    "POPAN": Case(mr.POPAN, {"p": 0.6, "pent": 0.1}, INTERVALS | FIXED, x="Time", g="time", n_animals=1500),
    "Pradel": Case(mr.Pradel, {"p": 0.6, "recruitment": 0.3}, INTERVALS | FIXED, "recruitment ~ 1", x="Time", g="time"),
    "Closed": Case(mr.Closed, {}, FIXED, name="p"),
    "RobustDesign": Case(
        mr.RobustDesign,
        {"p": 0.5, "gamma": 0.2},
        {"primaries": [3, 2, 3, 3], "intervals": [1, 1.5, 0.5], "movement": "random"},
        n_occasions=11,
    ),
}


def fit(case, tmp_path):
    results = case.fit
    assert results.converged
    assert results.edf == len(results.params)
    assert case.data.freq.max() > 1
    assert abs(results.params[case.slope] - 0.15) < 4 * results.bse[case.slope] < 0.4
    found = results.get_prediction({case.x: 0, "time": 2} if case.x == "mass" else {"Time": 0}, which=case.name)
    assert abs(found.predicted_mean[0] - 1 / (1 + np.exp(-case.level))) < 4 * found.se_mean[0]


def splines(case, tmp_path):
    model = case.model(f"bs({case.x}, k=5)")
    stiff, chosen = model.fit(smoothing=1e12), model.fit()
    assert_allclose([stiff.llf, stiff.edf], [case.fit.llf, case.fit.edf], atol=1e-4)
    assert chosen.llf > case.fit.llf - 1e-4
    assert 1 - 1e-3 < chosen.smooth_edf.iloc[0] < 3


def re(case, tmp_path):
    model = case.model(f"re({case.g})")
    constant, free = case.model("1").fit(), case.model(case.g).fit()
    assert_allclose([model.fit(smoothing=1e10).llf, model.fit(smoothing=1e-2).llf], [constant.llf, free.llf], atol=1e-2)
    assert constant.edf - 1e-3 < model.fit().edf < free.edf


def bootstrap(case, tmp_path):
    for kind in ("nonparametric", "parametric"):
        replicates = case.fit.bootstrap(50, kind=kind, seed=1)
        assert replicates.n_failed == 0
        assert_allclose(replicates.bse, case.fit.bse, rtol=0.4)  # four standard errors of an SD from 50 draws


def simulate(case, tmp_path):
    again = case.model(case.x, case.fit.simulate(seed=2)).fit()
    assert again.llf != case.fit.llf
    assert (np.abs(again.params - case.fit.params) < 4 * case.fit.bse).all()


def search(case, tmp_path):
    others = {case.others.split()[0]: ["1"]} if case.others else {}
    found = mr.search(case.kind, case.data, **{case.name: ["1", case.x]}, **others, **case.options)
    fits = {"1": case.model("1").fit(), case.x: case.fit}
    aicc = np.array([fits[terms].aicc for terms in found.table[case.name]])
    assert_allclose(found.table.aicc, aicc, atol=1e-6)
    weights, at = np.exp(-(aicc - aicc[0]) / 2), {case.x: 1, "time": 2}
    predictions = [fits[terms].predict(at, which=case.name)[0] for terms in found.table[case.name]]
    assert_allclose(found.predict(at, which=case.name), np.average(predictions, weights=weights), atol=1e-6)


def boost(case, tmp_path):
    early, late = (case.fit.model.boost(mstop=mstop, nu=0.3, validation=0) for mstop in (2, 3000))
    assert abs(early.params[case.slope]) < abs(case.fit.params[case.slope])
    assert (np.abs(late.params - case.fit.params) < 0.01 * case.fit.bse).all()


def sample(case, tmp_path):
    posterior = case.fit.model.sample(seed=1, n_jobs=1)
    assert (np.abs(posterior.params - case.fit.params) < 0.4 * case.fit.bse).all()
    assert_allclose(posterior.bse, case.fit.bse, rtol=0.2)


def save_and_load(case, tmp_path):
    case.fit.save(tmp_path / "fit.mrs")
    loaded = mr.load(tmp_path / "fit.mrs")
    assert str(loaded.summary()) == str(case.fit.summary())
    pd.testing.assert_frame_equal(loaded.estimates(case.name), case.fit.estimates(case.name))


def plot(case, tmp_path):
    ax = case.fit.plot(case.name, x=case.x)
    x, y = ax.lines[0].get_data()
    assert_allclose(y, case.fit.predict({case.x: x}, which=case.name))


METHODS = [fit, splines, re, bootstrap, simulate, search, boost, sample, save_and_load, plot]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", CASES)
def test_method_on_model(model, method, tmp_path):
    if method is sample:
        pytest.importorskip("nutpie")
    method(CASES[model], tmp_path)


def test_the_table_has_every_model_class():
    classes = [name for name in mr.__all__ if hasattr(getattr(mr, name), "from_formula")]
    assert sorted(classes) == sorted(CASES)


@pytest.mark.parametrize("model", ["CJS", "MRR", "DeadRecovery", "KnownFate", "MultiState", "Pradel"])
def test_models_without_abundance_say_so(model):
    with pytest.raises(TypeError, match=r"does not estimate abundance|not its size"):
        CASES[model].fit.abundance()


def test_popan_refuses_a_covariate_that_unseen_animals_would_need():
    case = CASES["POPAN"]
    with pytest.raises(mr.FormulaError, match="mass"):
        case.model("bs(mass)", case.data.assign(mass=np.linspace(1, 2, len(case.data))))
