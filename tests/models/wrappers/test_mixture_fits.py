"""What follows a fit with individual effects in MultiState, KnownFate, POPAN, Pradel and the robust design."""

import numpy as np
import pandas as pd
import pytest

import mrstats as mr

FROGS = mr.datasets.frogs(400)
FATES = pd.DataFrame({"ch": ["12000", "11200", "11120", "11112", "11111"], "freq": [130, 75, 48, 35, 212]})
MODELS = {
    "MultiState": (mr.MultiState, mr.datasets.terns(200), {}),
    "KnownFate": (mr.KnownFate, FATES, {}),
    "POPAN": (mr.POPAN, FROGS, {}),
    "Pradel": (mr.Pradel, FROGS, {}),
    "RobustDesign": (mr.RobustDesign, mr.datasets.porpoises(sigma=0.7), {"primaries": [4] * 5, "movement": "none"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_saved_and_tested_against_no_effect(name, tmp_path):
    cls, data, options = MODELS[name]
    plain = cls.from_formula("phi ~ 1", data, **options).fit()
    mixed = cls.from_formula("phi ~ 1", data, heterogeneity="normal", **options).fit()
    test = mr.lr_test(plain, mixed)
    assert test["df"] == 1
    assert test["statistic"] == pytest.approx(2 * (mixed.llf - plain.llf), abs=1e-5)
    mixed.save(tmp_path / "fit.mrs")
    loaded = mr.load(tmp_path / "fit.mrs")
    assert loaded.model.loglike(loaded.params) == pytest.approx(mixed.llf)
    pd.testing.assert_frame_equal(loaded.estimates("phi"), mixed.estimates("phi"))


def test_one_cohort_of_fates_cannot_tell_an_effect_from_time():
    plain = mr.KnownFate.from_formula("phi ~ time", FATES).fit()
    with pytest.warns(mr.IdentifiabilityWarning, match="sigma_phi"):
        mixed = mr.KnownFate.from_formula("phi ~ time", FATES, heterogeneity="normal").fit()
    assert mixed.edf == plain.edf
    assert mixed.llf == pytest.approx(plain.llf)
    assert set(mixed.estimates("phi").status) == {"confounded"}


@pytest.mark.parametrize("term", ["sex", "tree(sex)"])
def test_popan_is_boosted_as_without_an_effect_if_that_has_no_spread(term):
    def alive(**options):
        model = mr.POPAN.from_formula(f"p ~ {term}; N ~ sex", FROGS, **options)
        return model.boost(mstop=20, validation=0).abundance(by="sex").estimate

    np.testing.assert_allclose(alive(heterogeneity="normal", fixed={"sigma_p": 1e-6}), alive(), rtol=1e-5)


def test_refusals():
    with pytest.raises(mr.FormulaError, match="can be on p in this model"):
        mr.Pradel.from_formula("growth ~ 1", FROGS, heterogeneity={"phi": 2})
    _, data, options = MODELS["RobustDesign"]
    with pytest.raises(mr.FormulaError, match="'full-capture' or 'conditional'"):
        mr.RobustDesign.from_formula("p ~ 1", data, likelihood="full", heterogeneity=2, **options)
