"""Planning a study."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mrstats as mr

SEXES = {"sex": ["F", "M"]}
MOVES = {"state == 'A' and to_state == 'B'": 0.2, "state == 'B' and to_state == 'A'": 0.3}
PLANS = {
    "CJS": ("phi ~ sex; p ~ prev", {"phi": [0.6, 0.7], "p": [0.4, 0.6]}, {"covariates": SEXES}),
    "MRR": ("F ~ 1", {"phi": 0.7, "p": 0.5, "r": 0.3, "F": 0.8}, {"intervals": [1, 2, 0.5, 1]}),
    "DeadRecovery": ("f ~ 1", {"phi": 0.6, "f": 0.15}, {"marking": [3, 1, 1]}),
    "KnownFate": ("phi ~ x", {"phi": 0.8, "phi:x": 0.1}, {"covariates": {"x": stats.norm(20, 3)}}),
    "MultiState": ("psi ~ state:to_state", {"phi": 0.7, "p": 0.6, "psi": MOVES}, {"states": ["A", "B"]}),
    "POPAN": ("p ~ sex; N ~ sex", {"phi": 0.7, "p": [0.4, 0.5], "pent": 0.15}, {"covariates": SEXES}),
    "Pradel": ("recruitment ~ 1", {"phi": 0.7, "p": 0.5, "recruitment": 0.35}, {}),
    "Closed": ("p ~ b + x", {"p": [0.25, 0.4], "p:x": 0.5}, {"covariates": {"x": stats.norm()}}),
}


def plan(name):
    formula, truth, options = PLANS[name]
    return mr.Study(getattr(mr, name), formula, truth, n_occasions=5, **options)


@pytest.mark.parametrize("name", PLANS)
def test_every_model_recovers_its_truth(name):
    table = plan(name).run(10_000, replicates=6, seed=1).estimates
    assert (table.usable == 1).all()
    assert (table.bias.abs() < 4 * table.se / 6**0.5).all()
    assert (table.se < 0.1 * table.truth).all()
    truths = dict(zip(table.quantity, table.truth, strict=True))
    assert truths.get("N[sex=F]", 5000) == 5000
    assert truths.get("abundance", 10_000) == 10_000


@pytest.mark.parametrize("likelihood", ["conditional", "full", "full-capture"])
def test_a_robust_design_knows_how_many_were_inside(likelihood):
    options = {"primaries": [3] * 3, "marking": [2, 1, 1], "movement": "random", "likelihood": likelihood}
    study = mr.Study(mr.RobustDesign, "p ~ 1", {"phi": 0.8, "gamma": 0.2, "p": 0.4}, n_occasions=9, **options)
    table = study.run(4000, replicates=4, derive=lambda v: v.abundance().sum(), seed=1).estimates
    assert (table.bias.abs() < 4 * table.se / 2).all()
    assert_allclose(table.truth.iloc[-3], 1600 if likelihood == "full-capture" else 2000, rtol=0.02)
    assert_allclose(table.truth.iloc[0], table.truth.iloc[-3:].sum(), rtol=1e-12)


def test_latent_classes_have_a_row_each():
    study = mr.Study(mr.Closed, "p ~ 1", {"p": [0.2, 0.6], "pi": [0.7, 0.3]}, n_occasions=8, heterogeneity=2)
    table = study.run(3000, replicates=2, seed=1).estimates.set_index("quantity")
    assert_allclose(table.truth[["pi[mixture=1]", "pi[mixture=2]"]], [0.7, 0.3], rtol=1e-8)
    assert (table.bias.abs() < 3 * table.se).all()


def test_precision_and_power_match_binomial_theory():
    study = mr.Study(mr.KnownFate, "phi ~ sex", {"phi": [0.6, 0.7]}, n_occasions=2, covariates=SEXES)
    found = study.run(600, replicates=300, derive=lambda v: {"gap": v["phi"]["M"] - v["phi"]["F"]}, seed=1)
    sd = np.sqrt(np.array([0.45, 0.24, 0.21]) / 300)
    assert list(found.estimates.quantity) == ["gap", "phi[sex=F]", "phi[sex=M]"]
    assert_allclose(found.estimates.truth, [0.1, 0.6, 0.7], rtol=1e-9)
    assert_allclose(found.estimates.sd, sd, rtol=0.13)
    assert_allclose(found.estimates.coverage, 0.95, atol=0.04)
    assert_allclose(found.power.power, stats.norm.cdf(0.1 / sd[0] - 1.96), atol=0.08)
    assert max(map(len, repr(found).splitlines())) <= 80
    assert found.plot().get_ylabel() == "Power"


def test_ways_to_state_the_truth_agree():
    options = {"n_occasions": 4, "covariates": {**SEXES, "x": stats.uniform(0, 2)}}
    coefficients = {"phi:Intercept": 0.2, "phi:sex[T.M]": 0.5, "phi:x": 0.3, "p:Intercept": 0.0}
    for truth in (
        coefficients,
        {"phi": lambda t: special.expit(0.2 + 0.5 * (t.sex == "M") + 0.3 * t.x), "p": 0.5},
        {"phi": {"sex == 'F'": special.expit(0.5)}, "phi:sex[T.M]": 0.5, "phi:x": 0.3, "p": [0.5]},
    ):
        assert_allclose(mr.Study(mr.CJS, "phi ~ sex + x", truth, **options).params, [*coefficients.values()], atol=1e-3)


def test_animals_are_shared_out_as_asked():
    study = mr.Study(mr.CJS, "phi ~ 1", {"phi": 0.5, "p": 0.5}, n_occasions=4, covariates=SEXES, marking=[3, 0, 1])
    frame = study.simulate(80, seed=1).to_frame()
    assert frame.groupby([frame.ch.str.index("1"), "sex"]).size().tolist() == [30, 30, 10, 10]


def test_a_study_pickles_and_follows_its_seed():
    study = plan("POPAN")
    one, two = (s.run([300, 600], replicates=3, seed=1) for s in (study, pickle.loads(pickle.dumps(study))))
    pd.testing.assert_frame_equal(one.estimates, two.estimates)


def test_studies_that_are_too_small_say_so():
    found = plan("CJS").run(6, replicates=20, seed=1)
    assert (found.estimates.usable < 0.8).all()
    assert (found.power.power < 0.2).all()


@pytest.mark.parametrize(
    ("formula", "truth", "message"),
    [
        ("phi ~ 1", {"phi": 0.5}, "does not settle p:Intercept"),
        ("phi ~ Time", {"phi": [0.5, 0.7, 0.5], "p": 0.5}, "cannot give phi"),
        ("phi ~ time", {"phi": [0.5, 0.7], "p": 0.5}, "has 3 rows"),
        ("phi ~ 1", {"phi": 1.2, "p": 0.5}, "inside its range"),
        ("phi ~ 1", {"phi": {"time == 1": 0.5}, "p": 0.5}, "Unknown variable 'time'"),
    ],
)
def test_refusals(formula, truth, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.Study(mr.CJS, formula, truth, n_occasions=4)


def test_the_number_missed_has_no_planned_truth():
    study = mr.Study(mr.Closed, "p ~ 1", {"p": 0.3}, n_occasions=4, likelihood="full")
    with pytest.raises(ValueError, match=r"use v\.abundance"):
        study.run(100, replicates=2, derive=lambda v: v["f0"])


def test_recruits_are_not_judged_against_the_true_abundance():
    options = {"primaries": [2, 2], "movement": "none", "likelihood": "full-capture"}
    study = mr.Study(mr.RobustDesign, "phi ~ 1; p ~ 1", {"phi": 0.8, "p": 0.5}, n_occasions=4, **options)
    with pytest.raises(ValueError, match="true 'recruits'"):
        study.run(100, replicates=2, derive=lambda v: v["recruits"])
