"""Dots, losses on capture and measurements that differ between groups, and between new and marked animals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
LEGACY = Path(__file__).parents[1] / "export/files/legacy"
DOT, ZERO = b".0"
N_OCCASIONS = 6
SKIPPED = 4  # at site B


def two_sites(padding=None, loss=0.4, n=800, states="1", phi=0.85, seed=0):
    """Site B is skipped once. Marked animals are lost at B only, and their histories then end in `padding`."""
    rng, rows = np.random.default_rng(seed), []
    for site in rng.choice(["A", "B"], n):
        blank = ["." if site == "B" and t == SKIPPED else "0" for t in range(N_OCCASIONS)]
        ch, lost = list(blank), False
        for t in range(0 if phi == 1 else rng.integers(4), N_OCCASIONS):
            if blank[t] == "0" and rng.random() < 0.5:
                lost = site == "B" and bool(set(ch) - set("0.")) and rng.random() < loss
                ch[t] = rng.choice(list(states))
            if lost and padding:
                ch[t + 1 :] = padding * (N_OCCASIONS - t - 1)
            if lost or rng.random() > phi:
                break
        if set(ch) - set("0."):
            rows.append(("".join(ch), -2 if lost else 2, site))
    return pd.DataFrame(rows, columns=["ch", "freq", "site"])


MODELS = {
    "CJS": (mr.CJS, {}),
    "MRR": (mr.MRR, {"fixed": {"r": 0.2}}),
    "MultiState": (mr.MultiState, {}),
    "POPAN": (mr.POPAN, {"groups": "site"}),
    "Pradel": (mr.Pradel, {"groups": "site"}),
    "Closed": (mr.Closed, {}),
    "RobustDesign": (mr.RobustDesign, {"primaries": [3, 3], "movement": "none"}),
}


@pytest.mark.parametrize("padding", [None, "0", "."])
@pytest.mark.parametrize("name", MODELS)
def test_simulation_keeps_each_sites_dots_and_losses(name, padding):
    kind, options = MODELS[name]
    model = kind.from_formula("p ~ 1", two_sites(padding, states="AB" if name == "MultiState" else "1"), **options)
    new = model.simulate(seed=1)
    at_b, caught = (new.covariates.site == "B").to_numpy(), (new.codes > ZERO) & (new.codes != ord("2"))
    assert ((new.codes == DOT) == np.outer(at_b, np.arange(N_OCCASIONS) == SKIPPED)).all()
    assert not new.lost[~at_b | (caught.sum(axis=1) == 1)].any()
    recaptures = (caught.sum(axis=1) - 1)[at_b].sum()
    assert abs(new.lost.sum() / recaptures - 0.4) < 4 * np.sqrt(3 * 0.24 / recaptures)  # the data's rate varies too


def test_a_state_keeps_its_own_losses():
    frame = two_sites(loss=0, states="AB")
    frame["freq"] *= np.where(frame.ch.str.rstrip("0.").str.endswith("A"), -1, 1)
    new = mr.MultiState.from_formula("p ~ 1", frame).simulate(seed=1).to_frame()
    assert set(new.ch[new.freq < 0].str.rstrip("0.").str[-1]) == {"A"}


@pytest.mark.parametrize("padding", [None, "0", "."])
def test_closed_and_robust_likelihoods_use_the_effort_after_a_loss(padding):
    frame, p = two_sites(padding, phi=1, n=300), 0.4
    surveys = N_OCCASIONS - (frame.site == "B")
    followed = frame.ch.where(frame.freq > 0, frame.ch.str.rstrip("0."))
    logs = followed.str.count("1") * np.log(p) + followed.str.count("0") * np.log(1 - p)
    closed = mr.Closed.from_formula("p ~ 1", frame)
    assert_allclose(closed.loglikeobs([np.log(p / (1 - p))]), logs - np.log(1 - (1 - p) ** surveys), rtol=1e-10)
    # With a lead-in period, the six occasions are the first period of every animal above.
    longer = pd.concat([frame.assign(ch="00" + frame.ch), pd.DataFrame({"ch": ["10000000"], "freq": 1, "site": "A"})])
    robust = mr.RobustDesign.from_formula("p ~ 1", longer, primaries=[2, 6], movement="none", fixed={"p": p})
    assert_allclose(robust.loglikeobs([0.0])[:-1], logs - np.log(1 - (1 - p) ** surveys), rtol=1e-10)


def test_the_full_closed_likelihood_takes_dots_by_group():
    frame = two_sites(phi=1, n=300)
    joint = mr.Closed.from_formula("p ~ site; f0 ~ site", frame, likelihood="full").fit()
    apart = [mr.Closed.from_formula("p ~ 1", own, likelihood="full").fit() for _, own in frame.groupby("site")]
    assert_allclose(joint.llf, sum(fit.llf for fit in apart), atol=1e-6)
    with pytest.raises(mr.DataError, match="others of its group lack"):
        mr.Closed.from_formula("p ~ 1", frame, likelihood="full").fit()


def test_a_removal_study_can_be_simulated():
    frame = pd.DataFrame({"ch": ["1...", "01..", "001.", "0001"], "freq": [-80, -48, -29, -17]})
    results = mr.Closed.from_formula("p ~ 1", frame).fit()
    assert_allclose(results.abundance().estimate, 200, rtol=0.01)
    new = results.simulate(seed=1)
    assert new.lost.all()
    assert ((new.codes > ZERO).sum(axis=1) == 1).all()


def test_pradel_fits_groups_as_if_apart_and_warns_of_losses_that_it_pools():
    frame = two_sites().assign(ch=lambda f: f.ch.str.replace(".", "0"))
    formula = "phi ~ site; p ~ site; recruitment ~ site"
    apart = [mr.Pradel.from_formula("recruitment ~ 1", own).fit().llf for _, own in frame.groupby("site")]
    assert_allclose(mr.Pradel.from_formula(formula, frame).fit().llf, sum(apart), atol=1e-6)
    with pytest.warns(UserWarning, match=r"groups=\['site'\]"):
        mr.Pradel.from_formula("recruitment ~ 1", frame).fit()
    grouped = mr.Pradel.from_formula("recruitment ~ 1", frame, groups="site").fit()
    found = mr.search(mr.Pradel, frame, recruitment=["1", "site"])
    assert np.isclose(found.table.llf, grouped.llf, atol=1e-6).sum() == 1


@pytest.mark.parametrize("kind", [mr.POPAN, mr.Pradel])
def test_a_site_that_joined_late_is_not_pooled_in_silence(kind):
    frame = mr.datasets.frogs(300).to_frame()
    frame["ch"] = frame.ch.where(frame.sex == "F", "." + frame.ch.str[1:])
    with pytest.warns(UserWarning, match="is read as a 0"):
        kind.from_formula("p ~ 1", frame[frame.ch.str.contains("1")]).fit()


@pytest.mark.parametrize("period", [0, 1])
def test_a_total_that_lacks_a_site_is_withheld(period):
    codes = (np.random.default_rng(0).random((300, 9)) < 0.4).astype(int).astype(str)
    codes[150:, 3 * period : 3 * period + 3] = "."
    frame = pd.DataFrame({"ch": list(map("".join, codes)), "site": np.repeat(["A", "B"], 150)})
    results = mr.RobustDesign.from_formula("p ~ 1", frame[frame.ch.str.contains("1")], primaries=[3] * 3).fit()
    with pytest.warns(UserWarning, match=f"primary period {period + 1} nobody looked"):
        total = results.abundance()
    assert period + 1 not in total.primary.tolist()
    assert_allclose(total.estimate, 300, rtol=0.1)
    assert len(results.abundance(by="site")) == 5
    assert "nobody looked" in " ".join(results.summary().as_text().split())


def test_arrays_keep_each_groups_dots():
    data = mr.CaptureHistories(two_sites(loss=0))
    new = mr.CJS.from_formula("phi ~ site", data.marray()).simulate(seed=1)
    at_b = (new.covariates.site == "B").to_numpy()
    assert new.counts[at_b, SKIPPED - 1].sum() == 0 < new.counts[~at_b, SKIPPED - 1].sum()


def test_a_latent_covariate_is_measured_when_and_where_it_was():
    frame = two_sites(loss=0, n=200)
    caught = np.array([[code == "1" for code in ch] for ch in frame.ch])
    weights = np.where(caught, np.random.default_rng(0).normal(size=caught.shape), np.nan)
    weights[:, 2] = weights[frame.site == "A", 3] = np.nan
    frame = frame.assign(**{f"w_{t + 1}": column for t, column in enumerate(weights.T)})
    new = mr.CJS.from_formula("phi ~ w", frame, latent={"w": mr.RandomWalk(bins=10)}).simulate(seed=1)
    expected = new.codes > ZERO
    expected[:, 2] = expected[new.covariates.site == "A", 3] = False
    assert (~np.isnan(new.varying["w"]) == expected).all()


def test_known_fates_are_not_followed_through_a_pause():
    frame = pd.DataFrame({"ch": ["11.11", "12000", "11.12", "11111", "12000"], "freq": 30, "site": list("BBBAA")})
    new = mr.KnownFate.from_formula("phi ~ site", frame).simulate([2.0, 0.0], seed=1)
    assert (new.codes[new.covariates.site == "B", 2] <= ZERO).all()
    paused = mr.KnownFate.from_formula("phi ~ time", frame[frame.site == "B"])
    assert (paused.simulate(seed=1).codes[:, 2] <= ZERO).all()


def test_a_pair_with_no_search_for_the_dead_is_no_interval_survived():
    data = mr.CaptureHistories(pd.DataFrame({"ch": ["10101.", "101100"], "freq": [9, 3]}), coding="LDLD")
    assert_allclose(mr.KnownFate.from_formula("phi ~ 1", data).fit().estimates("phi").estimate, 21 / 24, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "llf", "fault"),
    [
        ("pradel_losses", -678.79228861, "pools the rate of loss"),
        ("robust_dots", -418.19655842, "ignores the dots"),
        ("closed_padding", -538.74728657, "padding after a loss"),
        ("unsearched_pair", -17.94667027, "interval survived"),
        ("state_letters", -348.42891771, "letters of the states"),
        ("animal_effect", -79.16411783, "heterogeneity="),
        ("unread_pairs", -83.53515408, "LDLD"),
        ("deaths_among_dots", -217.42020115, "only dots and deaths"),
    ],
)
def test_a_saved_model_keeps_its_likelihood_with_a_warning(name, llf, fault):
    with pytest.warns(UserWarning, match=fault):
        results = mr.load(LEGACY / f"{name}.mrs")
    assert_allclose([results.llf, results.model.loglike(results.params)], llf, atol=1e-6)


def skipped_site(mark):
    """Two closed sites of 150 animals, over three periods. Site B has `mark` throughout the second."""
    codes = (np.random.default_rng(0).random((300, 9)) < 0.4).astype(int).astype(str)
    codes[150:, 3:6] = mark
    frame = pd.DataFrame({"ch": list(map("".join, codes)), "site": np.repeat(["A", "B"], 150)})
    return frame[frame.ch.str.contains("1")]


def test_a_site_that_was_skipped_with_no_dots_is_not_left_out_in_silence():
    options = {"primaries": [3] * 3, "movement": "none"}
    fixed = {"p": {"site == 'B' and primary == 2": 0}}
    results = mr.RobustDesign.from_formula("p ~ 1", skipped_site("0"), fixed=fixed, **options).fit()
    with pytest.warns(UserWarning, match="primary period 2 nobody looked"):
        assert results.abundance().primary.tolist() == [1, 3]
    with pytest.warns(mr.IdentifiabilityWarning, match="primary period 2 some of the animals have an estimated p of 0"):
        mr.RobustDesign.from_formula("p ~ site * session", skipped_site("0"), **options).fit()


@pytest.mark.parametrize("padding", [None, "0", "."])
def test_the_full_robust_likelihood_takes_dots_by_group(padding):
    frame, options = two_sites(padding, n=300), {"primaries": [3, 3], "movement": "none", "likelihood": "full"}
    joint = mr.RobustDesign.from_formula("phi ~ site; p ~ site; f0 ~ site * time", frame, **options).fit()
    apart = [mr.RobustDesign.from_formula("p ~ 1", own, **options).fit() for _, own in two_sites(n=300).groupby("site")]
    assert_allclose(joint.llf, sum(fit.llf for fit in apart), atol=1e-6)
    assert_allclose(joint.abundance().estimate, sum(fit.abundance().estimate for fit in apart), rtol=1e-5)
    assert joint.bootstrap(2, kind="parametric", seed=1).n_failed == 0
    with pytest.raises(mr.DataError, match="others of its group lack"):
        mr.RobustDesign.from_formula("p ~ 1", frame, **options).fit()


def test_chance_differences_in_losses_leave_pradel_models_nested():
    frame = mr.datasets.frogs(400).to_frame()
    frame["freq"] = np.where(np.random.default_rng(0).random(len(frame)) < 0.3, -1, 1)
    frame["pond"] = np.resize(["a", "b"], len(frame))
    smaller = mr.Pradel.from_formula("recruitment ~ 1", frame).fit()
    larger = mr.Pradel.from_formula("p ~ pond; recruitment ~ 1", frame)
    assert_allclose(larger.loglike(smaller.params.reindex(larger.exog_names, fill_value=0.0)), smaller.llf)
    separate = mr.Pradel.from_formula("phi ~ pond; p ~ pond; recruitment ~ pond", frame).fit()
    apart = [mr.Pradel.from_formula("recruitment ~ 1", own).fit().llf for _, own in frame.groupby("pond")]
    assert_allclose(separate.llf, sum(apart), atol=1e-6)


@pytest.mark.parametrize(("kind", "options"), [(mr.MRR, {}), (mr.MultiState, {"dead": "2"})])
def test_a_group_may_skip_a_live_survey_and_still_report_its_dead(kind, options):
    frame = mr.datasets.simulate_survival(np.arange(600) % 2 + 1, 5, phi=0.7, p=0.5, r=0.4, seed=1).to_frame()
    frame["site"] = np.repeat(["A", "B"], 300)
    frame["ch"] = frame.ch.where((frame.site == "A") | (frame.ch.str[2] == "2"), frame.ch.str.slice_replace(2, 3, "."))
    joint = kind.from_formula("phi ~ site; p ~ site; r ~ site", frame, **options).fit()
    apart = [kind.from_formula("r ~ 1", own, **options).fit().llf for _, own in frame.groupby("site")]
    assert_allclose(joint.llf, sum(apart), atol=1e-6)
    assert joint.simulate(seed=1).searched_dead.all()
