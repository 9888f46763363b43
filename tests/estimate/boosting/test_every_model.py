"""Boosting in every model class: linear learners, trees, validation and the Monte Carlo gradient."""

import pickle
from functools import cache, partial

import numpy as np
import pytest

import mrstats as mr
from mrstats import datasets

pytestmark = pytest.mark.filterwarnings("error")

SHEEP = partial(datasets.sheep, n_occasions=5)
PORPOISES, ROBUST = partial(datasets.porpoises, 150), {"primaries": [4] * 5, "movement": "random"}
ENTRY = {"likelihood": "full-capture"}
CASES = {  # the class, its data, the terms that are varied, the rest of the formula, and options
    "CJS": (mr.CJS, lambda: datasets.pups(300), "phi ~ sex + weight", "p ~ Time", {"intervals": [1, 2, 0.5] * 3}),
    "CJS, arrays": (mr.CJS, datasets.dipper, "phi ~ sex + Time", "", {"fixed": {"p": {"time == 1987": 0.9}}}),
    "CJS, normal": (mr.CJS, lambda: datasets.pups(200), "phi ~ sex", "sigma ~ 1", {"heterogeneity": {"phi": "normal"}}),
    "MRR": (mr.MRR, lambda: datasets.ducks(400), "phi ~ sex + Time", "r ~ sex", {}),
    "MRR, fidelity": (mr.MRR, lambda: datasets.ducks(400), "phi ~ sex", "F ~ 1", {"fixed": {"F": 0.9}}),
    "Seber": (mr.DeadRecovery, lambda: datasets.ducks(1500, live=False), "phi ~ sex", "r ~ Time", {}),
    "Brownie": (mr.DeadRecovery, lambda: datasets.ducks(1500, live=False).darray(), "phi ~ Time", "f ~ 1", {}),
    "KnownFate": (mr.KnownFate, lambda: datasets.hares(100), "phi ~ habitat + mass", "", {}),
    "MultiState": (mr.MultiState, lambda: datasets.terns(200), "psi ~ state + to_state", "phi ~ mass", {}),
    "POPAN": (mr.POPAN, lambda: datasets.frogs(300), "p ~ sex", "pent ~ Time; N ~ sex", {}),
    "Pradel": (mr.Pradel, lambda: datasets.frogs(300), "growth ~ Time", "p ~ sex", {}),
    "Closed": (mr.Closed, lambda: datasets.voles(150), "p ~ b + mass", "", {}),
    "Closed, full": (mr.Closed, lambda: datasets.voles(150), "p ~ sex + Time", "f0 ~ sex", {"likelihood": "full"}),
    "Closed, classes": (mr.Closed, lambda: datasets.voles(500), "p ~ sex + Time", "", {"heterogeneity": 2}),
    "Robust": (mr.RobustDesign, PORPOISES, "p ~ sex + primary", "", ROBUST),
    "Robust, full": (mr.RobustDesign, PORPOISES, "p ~ primary", "", ROBUST | {"likelihood": "full"}),
    "Robust, entry": (mr.RobustDesign, PORPOISES, "p ~ primary", "entry ~ I(primary == 1)", ROBUST | ENTRY),
    "AR1": (mr.MRR, lambda: SHEEP(100), "p ~ Time", "phi ~ weight", {"latent": {"weight": mr.AR1(bins=15)}}),
    "Trinomial": (mr.MRR, lambda: SHEEP(300), "p ~ Time", "phi ~ weight", {"latent": {"weight": mr.Trinomial()}}),
}  # fmt: skip
NO_STATES, NOT_DRAWN = ("KnownFate", "Closed", "Closed, full", "Closed, classes"), ("AR1", "Trinomial")

STEPS = {"CJS, normal": 500, "AR1": 600}  # these are slow to evaluate


@cache
def build(case, trees=False):
    kind, data, terms, rest, options = CASES[case]
    name, side = terms.split(" ~ ")
    return kind.from_formula([f"{name} ~ tree({side.replace(' +', ',')})" if trees else terms, rest], data(), **options)


@pytest.mark.parametrize("case", CASES)
def test_linear_learners_converge_to_maximum_likelihood(case):
    model = build(case)
    fit, boosted = model.fit(), model.boost(mstop=STEPS.get(case, 1500), nu=3, df=None, validation=0)
    assert boosted.llf == pytest.approx(fit.llf, abs=1e-4)
    assert boosted.at(0).llf < fit.llf - 0.01
    np.testing.assert_allclose(boosted.params[fit.params.index], fit.params, atol=0.02)
    for name in model.problem.designs:
        np.testing.assert_allclose(boosted.estimates(name).estimate, fit.estimates(name).estimate, rtol=0.01, atol=2e-3)
    if isinstance(model, mr.Closed | mr.POPAN | mr.RobustDesign):
        np.testing.assert_allclose(boosted.abundance().estimate, fit.abundance().estimate, rtol=5e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_reported_trees_have_the_likelihood_that_the_loop_reached(case):
    boosted = build(case, trees=True).boost(mstop=12, nu=0.5, validation=0)
    assert boosted.llf > boosted.at(0).llf + 0.01
    for fit in (boosted, boosted.at(5)):
        assert fit.model.problem.likelihood.objective(fit._theta)[0] == pytest.approx(fit.llf, abs=1e-7)
    name = CASES[case][2].split(" ~ ")[0]
    assert pickle.loads(pickle.dumps(boosted)).estimates(name).estimate.nunique() > 1


@pytest.mark.parametrize("case", CASES)
def test_validation_and_debiasing(case, tmp_path):
    model = build(case)
    boosted = model.boost(validation=3, nu=2, mstop=10, seed=1)
    assert np.isfinite(boosted.risk.to_numpy()).all()
    assert boosted.debias(0).llf == pytest.approx(model.fit().llf, abs=1e-5)
    boosted.save(tmp_path / "boosted.mrs")
    assert repr(mr.load(tmp_path / "boosted.mrs")) == repr(boosted)
    assert max(map(len, repr(boosted).splitlines())) <= 80


@pytest.mark.parametrize("case", [case for case in CASES if case not in (*NO_STATES, *NOT_DRAWN)])
def test_drawn_gradients_average_to_the_exact_one(case):
    likelihood = build(case).problem.likelihood
    theta = likelihood.coefficients.start + 0.05 * np.sin(np.arange(likelihood.coefficients.size))
    (value, exact), sampler = likelihood.objective(theta), likelihood.imputed(1)
    values, drawn = map(np.array, zip(*(sampler(theta) for _ in range(400)), strict=True))
    np.testing.assert_allclose(values, value, rtol=1e-12)
    assert drawn.std(axis=0).max() > 0.1
    assert (np.abs(drawn.mean(axis=0) - exact) <= 4 * drawn.std(axis=0) / 20 + 1e-8).all()


@pytest.mark.parametrize("case", NO_STATES)
def test_monte_carlo_is_exact_where_nothing_is_drawn(case):
    em, mc = (build(case).boost(mstop=20, validation=0, method=method, draws=1) for method in ("em", "mc"))
    np.testing.assert_allclose(mc.params, em.params, atol=1e-10)
    assert "no latent states" in " ".join(mc.summary().notes)


def test_what_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="cannot be drawn"):
        build("AR1").boost(method="mc")
    with pytest.raises(mr.FormulaError, match="cannot split on 'weight'"):
        mr.MRR.from_formula("phi ~ tree(weight)", build("AR1").dataset, latent={"weight": mr.AR1()})
    with pytest.raises(mr.FormulaError, match="Boosting fits N in full"):
        mr.POPAN.from_formula("N ~ tree(sex)", build("POPAN").dataset).boost()
    with pytest.raises(mr.FormulaError, match="needs the intercept of p"):
        mr.Closed.from_formula("p ~ tree(mass)", build("Closed").dataset, heterogeneity="beta").boost()
    with pytest.raises(mr.FormulaError, match="identity link does not keep phi"):
        mr.CJS.from_formula("phi ~ sex", datasets.dipper(), links={"phi": "identity"}).boost()
