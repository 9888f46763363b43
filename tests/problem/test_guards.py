"""Live-dead pairs read as plain histories, and terms with a level for each animal in models of abundance."""

import warnings

import numpy as np
import pytest

import mrstats as mr

simulate = mr.datasets.simulate_survival


def as_pairs(data):
    """Return a table of the live-dead pairs of 0/1/2 histories."""
    frame = data.to_frame()
    pairs = ["".join(f"{int(ch[t] == '1')}{int(ch[t + 1] == '2')}" for t in range(len(ch) - 1)) for ch in frame.ch]
    return frame.assign(ch=pairs)


JOINT = as_pairs(simulate(np.arange(300) % 4 + 1, 5, phi=0.7, p=0.5, r=0.4, seed=1))
RECOVERIES = as_pairs(simulate(np.arange(600) % 4 + 1, 5, phi=0.6, r=0.3, seed=1))


@pytest.mark.parametrize("frame", [JOINT, RECOVERIES])
@pytest.mark.parametrize("kind", [mr.MRR, mr.DeadRecovery, mr.KnownFate])
def test_a_model_of_deaths_refuses_pairs(kind, frame):
    with pytest.raises(mr.DataError, match="LDLD"):
        kind.from_formula("phi ~ 1", frame)


@pytest.mark.parametrize("frame", [JOINT, RECOVERIES])
@pytest.mark.parametrize(
    "route",
    [
        *(lambda f, kind=kind: kind("p ~ 1", f) for kind in (mr.CJS, mr.POPAN, mr.Pradel, mr.Closed, mr.MultiState)),
        lambda f: mr.RobustDesign("p ~ 1", f, primaries=[4, 4]),
        lambda f: mr.CJS("p ~ 1", mr.CaptureHistories(f).marray()),
        lambda f: mr.search(mr.CJS, f, phi=["1", "Time"]),
        mr.gof,
        mr.count_estimators,
    ],
)
def test_every_other_route_warns_of_pairs(route, frame):
    with pytest.warns(UserWarning, match="LDLD"):
        route(frame)


@pytest.mark.parametrize("kind", [mr.MRR, mr.DeadRecovery, mr.KnownFate])
def test_pairs_are_named_before_the_intervals_that_they_upset(kind):
    with pytest.raises(mr.DataError, match="LDLD"):
        kind.from_formula("phi ~ 1", JOINT, intervals=[1, 2, 1, 1])
    with pytest.warns(UserWarning, match="LDLD"), pytest.raises(mr.DataError, match="intervals has 4"):
        mr.CJS.from_formula("phi ~ 1", JOINT, intervals=[1, 2, 1, 1])


@pytest.mark.parametrize("r", [0.0, 0.01])
def test_pairs_with_hardly_a_death_are_warned_of(r):
    with pytest.warns(UserWarning, match="LDLD"):
        mr.CJS("p ~ 1", as_pairs(simulate(np.arange(300) % 4 + 1, 5, phi=0.7, p=0.5, r=r, seed=1)))


def test_plain_histories_raise_no_alarm():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(0, 60, 3):  # few animals, marked at odd occasions only and seldom seen again
            mr.CJS("p ~ 1", simulate(np.arange(10 + seed) % 2 * 2 + 1, 4, phi=0.5, p=0.2, seed=seed))
        alternate = simulate(np.arange(300) % 2 * 2 + 1, 6, phi=0.8, p=[0, 0.5, 0, 0.5, 0], seed=1).to_frame()
        mr.CJS("p ~ 1", alternate, fixed={"p": {"time == 2 or time == 4 or time == 6": 0}})
        mr.CJS("p ~ 1", alternate.assign(ch=[".".join(ch[::2]) + "." for ch in alternate.ch]))
        mr.KnownFate("phi ~ 1", mr.CaptureHistories(["1100", "0011"]))


def with_ids(data):
    frame = data.to_frame()
    frame = frame.loc[frame.index.repeat(frame.freq)].assign(freq=1)
    number = np.arange(len(frame))
    columns = {"animal": number.astype(str), "tag": number, "pair": number // 2, "row": number // 12}
    return frame.assign(**columns, column=number % 12)


VOLES = with_ids(mr.datasets.voles())


@pytest.mark.parametrize("term", ["re(animal)", "animal", "C(tag)", "re(pair)", "re(row, column)", "C(row):C(column)"])
def test_a_level_for_each_animal_is_refused(term):
    with pytest.raises(mr.FormulaError, match="heterogeneity="):
        mr.Closed.from_formula(f"p ~ {term}", VOLES)


def test_by_every_model_of_abundance_and_in_a_search():
    porpoises = with_ids(mr.datasets.porpoises())
    for build in (
        lambda: mr.search(mr.Closed, VOLES, p=["1", "re(animal)"]),
        lambda: mr.RobustDesign("p ~ re(animal)", porpoises, primaries=[4] * 5),
        lambda: mr.POPAN("phi ~ re(animal)", porpoises),
        lambda: mr.POPAN("phi ~ 1", porpoises, groups="animal"),
    ):
        with pytest.raises(mr.FormulaError, match="heterogeneity="):
            build()
    assert len(mr.RobustDesign("phi ~ re(pair)", porpoises, primaries=[4] * 5).exog_names) > 20


@pytest.mark.parametrize(("term", "size"), [("re(column)", 13), ("tag", 2), ("C(tag > 40)", 2)])
def test_groups_and_measurements_are_not(term, size):
    assert len(mr.Closed.from_formula(f"p ~ {term}", VOLES).exog_names) == size


def test_a_level_for_each_row_is_refused_whatever_its_frequency():
    with pytest.raises(mr.FormulaError, match="heterogeneity="):
        mr.Closed.from_formula("p ~ re(animal)", VOLES.assign(freq=5))


def families(sigma):
    rng, family = np.random.default_rng(0), np.repeat(np.arange(35), 8)
    caught = rng.logistic(size=(len(family), 5)) < rng.normal(-0.5, sigma, 35)[family, None]
    seen = caught.any(axis=1)
    return mr.CaptureHistories.from_arrays(caught[seen], covariates={"family": family[seen]})


def test_small_families_that_differ_are_warned_of():
    with pytest.warns(UserWarning, match="too low"):
        assert "too low" in mr.Closed.from_formula("p ~ re(family)", families(1.0)).fit().summary().as_text()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mr.Closed.from_formula("p ~ re(family)", families(0.0)).fit()
