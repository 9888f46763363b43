"""Where an individual effect cannot be trusted, a fit says so."""

import warnings

import pandas as pd
import pytest

import mrstats as mr


def test_an_effect_on_known_fates_warns_of_gaps():
    fates = pd.DataFrame({"ch": ["12000", "11200", "11112", "11111", "11011"], "freq": [130, 75, 35, 212, 20]})
    with pytest.warns(UserWarning, match="went missing and came back"):
        mr.KnownFate.from_formula("phi ~ 1", fates, heterogeneity="normal").fit()


@pytest.mark.filterwarnings("ignore")
def test_the_shares_of_classes_are_averaged_whatever_the_states():
    marked = mr.MultiState.from_formula("phi ~ 1", mr.datasets.terns(600), heterogeneity=2)
    truth = {"phi:Intercept": 1.8, "p:Intercept": -1, "psi:Intercept": -1.5, "shift_p:mixture[2]": 2.5}
    data = marked.simulate([truth.get(name, 0.0) for name in marked.exog_names], seed=1)
    models = [mr.MultiState.from_formula("phi ~ 1", data, heterogeneity=2, unobservable=own) for own in ([], ["X"])]
    shares = mr.compare([model.fit(starts=1) for model in models]).estimates("pi")
    assert shares.estimate.sum() == pytest.approx(1)


@pytest.fixture(scope="module")
def shy_animals():
    truth = {"phi": 0.8, "p": 0.4, "pent": 0.12, "sigma_p": 1.2}
    return mr.Study(mr.POPAN, "phi ~ 1", truth, n_occasions=6, heterogeneity="normal").simulate(4000, seed=1)


@pytest.mark.parametrize(("kind", "arrivals"), [(mr.POPAN, "pent"), (mr.Pradel, "recruitment")])
def test_estimates_that_only_the_shape_of_the_effect_tells_apart_are_named(shy_animals, kind, arrivals):
    free = kind.from_formula(f"phi ~ time; p ~ time; {arrivals} ~ time", shy_animals, heterogeneity="normal")
    with pytest.warns(mr.IdentifiabilityWarning, match=r"p\[time=1\].*Only the assumed shape"):
        assert "Only the assumed shape" in " ".join(str(free.fit().summary()).split())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kind.from_formula(f"phi ~ time; p ~ 1; {arrivals} ~ time", shy_animals, heterogeneity="normal").fit()


@pytest.mark.filterwarnings("ignore")
def test_a_conditional_robust_design_notes_its_false_decline():
    def summary(**options):
        model = mr.RobustDesign.from_formula("p ~ 1", mr.datasets.porpoises(100), primaries=[4] * 5, **options)
        return str(model.fit(starts=1).summary())

    assert "For a trend" in " ".join(summary(heterogeneity=2).split())
    assert "trend" not in summary()
