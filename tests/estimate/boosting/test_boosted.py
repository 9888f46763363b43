"""Learners, tuning, inference and output."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats.estimate.boosting import validation

FLOODS = {"flood": [0, 1, 1, 0, 0, 0, 0]}


@pytest.fixture(scope="module")
def frame():
    """Survival rises with x and is humped in z; nothing else matters."""
    rng = np.random.default_rng(1)
    n = 600
    animals = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["x", "z", "noise"])
    animals = animals.assign(sex=rng.choice(["F", "M"], n), site=rng.choice(list("abcd"), n))
    phi = expit(1.8 + 0.7 * animals.x - 0.7 * animals.z**2).to_numpy()[:, None]
    return mr.datasets.simulate_survival(
        1 + np.arange(n) % 3, 6, phi=phi, p=0.7, covariates=animals, seed=rng
    ).to_frame()


@pytest.fixture(scope="module")
def boosted(frame):
    model = mr.CJS.from_formula("phi ~ bs(x) + bs(z) + noise + sex + re(site); p ~ sex + time", frame)
    return model.boost(validation=12, nu={"phi": 1.0, "p": 0.1}, seed=1)


def dippers(terms="sex + flood + time"):
    return mr.CJS.from_formula(f"phi ~ {terms}; p ~ {terms}", mr.datasets.dipper(), occasions=FLOODS)


def test_the_true_terms_are_found_and_refitted(boosted, frame):
    inclusion, parts = boosted.inclusion("phi"), boosted.inclusion("phi", parts=True)
    assert list(inclusion.index) == ["bs(x)", "bs(z)", "noise", "sex", "re(site)"]
    assert inclusion.iloc[:2].min() > 0.9 > inclusion.iloc[2:].max()
    assert set(parts.index[parts > 0.9]) == {"bs(x) linear", "bs(z) non-linear"}
    truth = expit(1.8 + 0.7 * frame.x - 0.7 * frame.z**2)
    assert np.abs(boosted.predict(frame, which="phi") - truth).mean() < 0.05
    refit = boosted.debias(0.9)
    assert refit.model.formula.startswith("phi ~ x + bs(z);")
    assert refit.llf == pytest.approx(mr.CJS.from_formula(refit.model.formula, frame).fit().llf, abs=1e-6)


def test_inclusion_averages_the_stability_path(boosted):
    stability = boosted.stability("phi")
    assert (stability.loc[0] == 0).all()
    assert stability.loc[1].sum() == pytest.approx(1)
    assert (stability.diff().dropna() >= 0).all(axis=None)
    np.testing.assert_allclose(boosted.inclusion("phi", iterations=20), stability.loc[1:20].mean())


def test_any_iteration_is_a_run_that_stops_there(boosted):
    short = boosted._source.as_model().boost(mstop=17, nu=boosted.nu, validation=0)
    pd.testing.assert_series_equal(boosted.at(17).params, short.params)
    pd.testing.assert_frame_equal(boosted.at(17).estimates("phi"), short.estimates("phi"))
    assert boosted.path.llf[17] == short.llf == pytest.approx(short.model.loglike(short.params))
    with pytest.raises(ValueError, match="Only 17 iterations"):
        short.at(18)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-4, 1e3]), st.sampled_from(["bcda", "dcab"]))
def test_row_order_units_and_reference_level_change_nothing(frame, seed, scale, order):
    formula = "phi ~ x * site + bs(z) * sex + learner(noise + sex) + site:sex; p ~ site * time"
    other = frame.assign(x=scale * (frame.x + 1000), z=scale * frame.z, noise=scale * frame.noise)
    other = other.assign(site=pd.Categorical(frame.site, list(order)), sex=pd.Categorical(frame.sex, ["M", "F"]))
    one, two = (
        mr.CJS.from_formula(formula, data.sample(frac=1, random_state=state)).boost(mstop=150, nu=0.5, validation=0)
        for data, state in ((frame, 0), (other, seed))
    )
    for name in ("phi", "p"):
        expected = one.predict(frame.assign(time=3), which=name)
        np.testing.assert_allclose(two.predict(other.assign(time=3), which=name), expected, rtol=0, atol=1e-9)


def test_a_term_can_be_in_several_learners_and_aliased_with_others():
    terms = "time + sex + flood + Time + learner(time + sex) + learner(flood + sex) + time:flood"
    fit = dippers(terms).boost(mstop=5, validation=0)
    learners = ["Intercept", "time", "sex", "flood", "Time", "learner(time + sex)", "learner(flood + sex)"]
    assert fit._record.menus["phi"].learners == learners
    assert fit.params["phi:flood"] < 0
    assert "have no learner: phi:time:flood" in " ".join(fit.summary().notes)


def test_an_interaction_adds_nothing_to_its_main_effects(frame):
    model = mr.CJS.from_formula("phi ~ x * z", frame.assign(x=frame.x + 5))
    fit = model.boost(mstop=1, df={"x": 1e-9, "z": 1e-9}, validation=0)
    slots, units = model.problem.cells["phi"].free_cells()
    cells = pd.DataFrame(model.problem.cells["phi"].values(["x", "z"], units, slots))
    change = np.log(1 / fit.predict(cells) - 1) - np.log(1 / fit.at(0).predict(cells) - 1)
    assert fit.params["phi:x:z"] != 0
    np.testing.assert_allclose(cells.assign(one=1).T @ change, 0, atol=1e-8)


@pytest.mark.parametrize("terms", ["0 + site + x", "te(x, z, k=4)", "bs(z, k=5):sex", "site:sex + x:site", "re(site)"])
@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
def test_least_squares_reaches_the_unpenalised_fit(frame, terms):
    model = mr.CJS.from_formula(f"phi ~ {terms}", frame)
    fit = model.boost(mstop=3000, nu=3, df=None, validation=0)
    assert fit.llf == pytest.approx(model.fit(smoothing=1e-9).llf, abs=1e-3)


def test_out_of_bag_counts_animals_and_not_histories():
    rng = np.random.default_rng(0)
    missed = np.mean([5 - len(set(rng.integers(5, size=7))) for _ in range(5000)])
    left = validation.out_of_bag(np.array([1.0, 1.0, 5.0, 5.0]), np.array([0.0, 2.0, 0.0, 7.0]))
    np.testing.assert_allclose(left, [1, 0, 5, missed], atol=0.04)


def test_validation_goes_on_while_the_risk_falls(monkeypatch):
    options = {"nu": 0.02, "validation": 5, "seed": 1, "stopping": "held-out"}
    fit, long = (dippers("flood").boost(mstop=m, **options) for m in (3, 3000))
    assert fit.mstop > 30
    assert fit.risk.index[-1] >= 1.5 * fit.mstop
    pd.testing.assert_frame_equal(fit.risk, long.risk.loc[fit.risk.index], atol=1e-12)
    assert fit.risk.mean(axis=1)[fit.mstop] == pytest.approx(long.risk.mean(axis=1).min(), abs=1e-5)
    assert dippers("flood").boost(**options | {"stopping": ".632"}).mstop > fit.mstop
    monkeypatch.setattr(validation, "MAX_BOOST_ITERATIONS", 20)
    with pytest.warns(ConvergenceWarning, match="still falling after 20"):
        dippers("flood").boost(mstop=3, **options)


def test_a_learner_that_memorises_animals_does_not_prolong_the_fit(frame):
    model = mr.CJS.from_formula("p ~ re(id)", frame[:60].assign(id=np.arange(60)))
    fit = model.boost(validation=3, nu=1, seed=1)
    assert fit.mstop <= 3 * fit.tuning["iteration"][0]
    assert fit.path.llf.iloc[-1] > fit.llf + 1


def test_the_ratio_search_steps_out_and_then_into_the_wider_interval():
    assert validation.next_ratio(np.array([1.0]), np.array([0.0])) == 0.5
    assert validation.next_ratio(np.array([1.0, 0.5]), np.array([0.0, 1.0])) == 2
    assert validation.next_ratio(np.array([1.0, 0.5, 2.0]), np.array([0.0, 1.0, 2.0])) == 1.5


@pytest.mark.parametrize("options", [{}, {"tuning": "balance"}, {"nu": {"phi": 0.25, "p": [0.25, 0.01]}}])
def test_tuning_gives_the_smaller_step_to_the_constant_parameter(frame, options):
    fit = mr.CJS.from_formula("phi ~ x + sex; p ~ noise + site + time", frame[:250]).boost(
        validation=8, seed=1, **options
    )
    assert fit.nu["p"] < 0.7 * fit.nu["phi"]
    assert len(fit.tuning) > 1
    assert "nu" in options or fit.nu.mean() == pytest.approx(0.25)


@pytest.mark.parametrize("options", [{"validation": 2, "method": "mc", "draws": 2}, {"validation": 5}])
def test_the_result_does_not_depend_on_n_jobs(options):
    model = dippers("flood + tree(sex, time)")
    one, two = (model.boost(nu=1, mstop=3, seed=1, n_jobs=n, **options) for n in (1, 2))
    pd.testing.assert_frame_equal(one.risk, two.risk, check_exact=True)
    pd.testing.assert_frame_equal(one.estimates("phi"), two.estimates("phi"), check_exact=True)


@pytest.mark.parametrize("trees", [False, True])
def test_the_dippers(shared, trees):
    terms = "time + sex + flood + learner(time + sex) + time:sex + learner(flood + sex) + flood:sex"
    terms = "tree(time, sex, flood)" if trees else terms + " + bs(Time, k=5) + bs(Time, k=5):sex"
    model = mr.CJS.from_formula(
        f"phi ~ {terms}; p ~ {terms}", mr.read(shared / "data/open/dipper.csv"), occasions=FLOODS
    )
    fit = model.boost(seed=1, **({"nu": {"phi": 0.5, "p": 0.005}} if trees else {}))
    phi = fit.estimates("phi").pivot(index="time", columns="sex", values="estimate")
    assert phi.loc[[2, 3]].max(axis=None) < phi.loc[[1, 4, 5, 6]].min(axis=None) - 0.03
    assert np.abs(phi.Male - phi.Female).max() < 0.01
    assert np.ptp(fit.estimates("p").estimate) < 0.01


def test_fixed_cells_stay_fixed_and_nothing_else_has_an_interval():
    model = mr.CJS.from_formula("p ~ tree(time, sex)", mr.datasets.dipper(), fixed={"p": {"time == 1987": 0.9}})
    table = model.boost(mstop=5, validation=0).estimates("p")
    assert (table.estimate[table.time == 1987] == 0.9).all()
    assert (table.se.isna() == (table.status == "ok")).all()


def test_plots(boosted):
    lines = {line.get_label(): line for line in boosted.plot_risk().lines}
    risk = boosted.risk.mean(axis=1)
    np.testing.assert_allclose(lines["held out, mean"].get_ydata(), risk - risk[0], atol=1e-12)
    assert "bs(z)" in boosted.plot_stability("phi").get_legend_handles_labels()[1]
    assert len(boosted.plot_path("phi", x="z", by=[]).lines) == 11
    assert boosted.plot_path("phi", coefficients=True).get_xlabel() == "Iteration"
    z, effect = boosted.plot_partial("phi", x="z").lines[0].get_data()
    assert np.corrcoef(effect, -(z**2))[0, 1] > 0.95
    assert boosted.plot_partial("phi", x=["x", "z"]).get_ylabel() == "z"
    assert len(boosted.plot_partial("p", x="time", by="sex").lines) == 2


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("sex", {"validation": 0}, "Give mstop"),
        ("sex", {"method": "emm"}, "Did you mean 'em'"),
        ("sex", {"nu": -1}, "nu must be a number above 0"),
        ("sex", {"nu": {"psi": 0.1}}, "Unknown parameter 'psi'"),
        ("sex", {"df": 0}, "df must be a number above 0"),
        ("time", {"df": {"tim": 2}}, "Did you mean 'time'"),
        ("1", {"tuning": "search"}, "needs two parameters with terms"),
        ("tree(sex):time", {}, "must stand alone"),
        ("tree(sex, depth=0)", {}, "depth in tree"),
        ("tree(sex, leaves=3)", {}, "no option 'leaves'"),
    ],
)
def test_bad_options_are_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        dippers(terms).boost(**options)


def test_debias_needs_validation_and_refuses_trees():
    with pytest.raises(ValueError, match="without validation=0"):
        dippers().boost(mstop=3, validation=0).debias()
    with pytest.raises(mr.FormulaError, match=r"cannot refit tree\(sex\)"):
        dippers("tree(sex)").boost(validation=2, nu=1, mstop=2, seed=1).debias()
