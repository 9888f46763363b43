"""What the statuses of boosted and posterior estimates say."""

import numpy as np
import pandas as pd
import pytest

import mrstats as mr

STEPS = {"mstop": 20, "nu": 0.3, "validation": 0}
NO_RECAPTURES = pd.DataFrame({"ch": ["100", "010", "001"], "freq": [20, 22, 18]})


@pytest.mark.parametrize("side", ["time", "time + Time + sex", "0 + time + bs(Time, k=4) * sex"])
def test_the_last_survival_and_capture_are_confounded(side):
    model = mr.CJS.from_formula(f"phi ~ {side.replace(' + sex', '')}; p ~ time * sex", mr.datasets.dipper())
    boosted = model.boost(**STEPS)
    table = boosted.estimates("phi")
    assert table.status.tolist() == np.where(table.time == table.time.max(), "confounded", "ok").tolist()
    assert any("Confounded" in note for note in boosted.summary().notes)


def test_aliased_learners_confound_nothing():
    model = mr.CJS.from_formula("phi ~ time + Time + learner(sex + Time); p ~ tree(time, sex)", mr.datasets.dipper())
    boosted = model.boost(**STEPS)
    assert {*boosted.estimates("phi").status, *boosted.estimates("p").status} == {"ok"}


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_an_abundance_that_runs_away_is_not_ok(likelihood):
    boosted = mr.Closed.from_formula("p ~ time", NO_RECAPTURES, likelihood=likelihood).boost(**STEPS)
    assert boosted.abundance().status[0] == "confounded"  # as in a fit


def test_perfect_capture_is_a_boundary_and_a_rare_recovery_is_not():
    table = pd.DataFrame({"ch": ["111", "110", "100", "011", "010"], "freq": [9, 8, 7, 6, 5]})
    boosted = mr.CJS.from_formula("phi ~ time", table).boost(**STEPS)
    assert boosted.estimates("p").status.tolist() == ["boundary"]
    assert set(boosted.estimates("phi").status) == {"ok"}
    rings = pd.DataFrame({"ch": ["1000", "1200", "1020", "1002"], "freq": [200_000, 40, 20, 10]})
    table = mr.DeadRecovery.from_formula("phi ~ 1", rings).boost(**STEPS).estimates("r")
    assert table.estimate[0] < 5e-4
    assert table.status.tolist() == ["ok"]


def test_the_leading_coefficients_do_not_depend_on_units():
    data = mr.datasets.pups(300).to_frame()
    legends = []
    for unit in 1e-4, 1e4:
        model = mr.CJS.from_formula("phi ~ x + sex", data.assign(x=np.arange(len(data)) % 7 * unit))
        ax = model.boost(**STEPS | {"mstop": 200}).plot_path("phi", coefficients=True)
        legends.append([text.get_text() for text in ax.get_legend().texts])
    assert len(legends[0]) == 3
    assert legends[0] == legends[1]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_posterior_marks_what_only_the_prior_separates():
    pytest.importorskip("nutpie")
    model = mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper())
    posterior = model.sample(50, tune=50, chains=1, seed=1)
    table = posterior.estimates("phi")
    assert table.status.tolist() == ["ok"] * 5 + ["confounded"]
    assert (table.lower < table.upper).all()
    assert posterior.derive(lambda v: v["phi"].iloc[-1] * v["p"].iloc[-1]).status.tolist() == ["ok"]
