"""A model's snapshot of its data, and which likelihoods are of the same thing."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats import datasets as sets

pytestmark = pytest.mark.filterwarnings("ignore")

WEIGHTS = [f"weight_{t}" for t in range(1, 5)]


def difference(kind, first, second, formula="phi ~ 1", **options):
    models = [kind.from_formula(formula, data, **options) for data in (first, second)]
    return models[0].problem.identity.difference(models[1].problem.identity)


def one_row_each(table):
    """The same animals, a row each, in another order, and with a row that holds none."""
    rows = table.loc[table.index.repeat(table.freq.abs())]
    rows = rows.assign(freq=np.sign(rows.freq)).sample(frac=1, random_state=0)
    return pd.concat([rows, table[:1].assign(freq=0)], ignore_index=True)


@pytest.mark.parametrize(
    ("kind", "data", "formula", "options"),
    [
        (mr.CJS, sets.frogs(200), "phi ~ sex", {}),
        (mr.MRR, sets.ducks(200), "phi ~ sex", {}),
        (mr.DeadRecovery, sets.ducks(300, live=False), "phi ~ sex", {}),
        (mr.KnownFate, sets.hares(60), "phi ~ mass", {}),
        (mr.MultiState, sets.terns(100), "phi ~ state", {}),
        (mr.POPAN, sets.frogs(200), "N ~ sex", {}),
        (mr.Pradel, sets.frogs(200), "phi ~ sex", {}),
        (mr.Closed, sets.voles(100), "f0 ~ sex", {"likelihood": "full"}),
        (mr.RobustDesign, sets.porpoises(100), "p ~ 1", {"primaries": [4] * 5}),
        (mr.MRR, sets.sheep(40, n_occasions=4), "phi ~ 1", {"latent": {"weight": mr.AR1(bins=10)}}),
    ],
)
def test_identity_is_of_the_animals_and_not_of_the_rows(kind, data, formula, options):
    table = data.to_frame()
    other = one_row_each(table)
    if "sex" in other:
        other["sex"] = other.sex.map({level: f"x{-i}" for i, level in enumerate(table.sex.unique())})
    assert difference(kind, table, other, formula, **options) is None
    assert difference(kind, table, other[1:], formula, **options) == "histories"


def test_states_may_be_renamed_but_not_pooled():
    table = sets.terns(100).to_frame()
    for names, found in (("312", None), ("BCA", None), ("AAB", "histories")):
        renamed = table.assign(ch=table.ch.str.translate(str.maketrans("ABC", names)))
        assert difference(mr.MultiState, table, renamed) == found


def test_losses_dots_and_searches_for_the_dead_count():
    table = pd.DataFrame({"ch": ["1100", "1001", "0102", "1000"], "freq": [3, 2, 1, 4]})
    assert difference(mr.MRR, table, table.assign(freq=[-3, 2, 1, 4])) == "histories"
    assert difference(mr.MRR, table, table.assign(ch=["11.0", "10.1", "01.2", "10.0"])) == "histories"
    data = mr.CaptureHistories(table)
    skipped = mr.CaptureHistories.from_arrays(data.codes, data.freq, searched_dead=[True, True, False, True])
    assert difference(mr.MRR, data, skipped) == "records"


def test_groups_are_the_partition_of_the_animals():
    table = one_row_each(sets.frogs(200).to_frame())[:-1]
    table = table.assign(copy=table.sex.eq("F"), half=np.arange(len(table)) % 2)
    fits = {name: mr.POPAN.from_formula(f"N ~ {name}", table).fit() for name in ("sex", "copy", "half")}
    assert mr.compare([fits["sex"], fits["copy"]]).table.delta.max() < 1e-4
    with pytest.raises(mr.DataError, match="different groups"):
        mr.compare([fits["sex"], fits["half"]])
    assert difference(mr.Closed, table, table.assign(sex=table.half), "f0 ~ sex", likelihood="full") == "groups"
    assert len(mr.search(mr.Closed, table, f0=["sex", "copy"], likelihood="full")) == 1


def test_a_density_has_units_but_no_origin():
    table = sets.sheep(40, n_occasions=4).to_frame()
    process, conditional = {"weight": mr.AR1(bins=10)}, {"weight": mr.Trinomial()}
    grams = table.assign(**(1000 * table[WEIGHTS]))
    fewer = table.assign(weight_2=np.nan)
    assert difference(mr.MRR, table, table.assign(**(table[WEIGHTS] - 20)), latent=process) is None
    assert difference(mr.MRR, table, grams, latent=process) == "units"
    assert difference(mr.MRR, table, fewer, latent=process) == "records"
    assert difference(mr.MRR, table, grams, latent=conditional) is None
    assert difference(mr.MRR, table, fewer, latent=conditional) == "records"


def test_pradel_candidates_share_rates_of_loss_that_differ_by_group():
    table = one_row_each(sets.frogs(600).to_frame())[:-1]
    table["freq"] = np.where(table.sex.eq("F") & (np.arange(len(table)) % 2 == 0), -1, 1)
    pooled, by_sex = (mr.Pradel.from_formula(f"phi ~ {terms}", table).fit() for terms in ("1", "sex"))
    with pytest.raises(mr.DataError, match="groups="):
        mr.compare([pooled, by_sex])
    grouped = mr.Pradel.from_formula("phi ~ 1", table, groups="sex").fit()
    found = mr.search(mr.Pradel, table, phi=["1", "sex"])
    assert_allclose(found.table.llf, mr.compare([grouped, by_sex]).table.llf, atol=1e-5)
    assert_allclose([found.results(row).llf for row in (0, 1)], found.table.llf, atol=1e-6)


def readings(results, found):
    file = io.BytesIO()
    results.save(file)
    return [
        results.bootstrap(3, kind="parametric", seed=1).bse,
        results.model.design_table("phi").select_dtypes("number").fillna(0),
        mr.load(io.BytesIO(file.getvalue())).estimates("phi").estimate,
        found.update(strategy="all").estimates("phi").estimate,
    ]


@pytest.mark.parametrize("arrays", [False, True])
def test_no_later_edit_reaches_a_model(arrays):
    data = sets.dipper() if arrays else sets.pups(150)
    years = pd.DataFrame({"rain": np.arange(data.n_occasions) % 3.0})
    options = {"occasions": years, "intervals": np.ones(data.n_occasions - 1)}
    results = mr.CJS.from_formula("phi ~ sex + rain", data, **options).fit()
    found = mr.search(mr.CJS, data, phi=["1", "sex + rain"], p=["1", "sex"], strategy="p-first", **options)
    before = readings(results, found)
    data.covariates.loc[:, "sex"] = data.covariates.sex.to_numpy()[::-1]
    (data.released if arrays else data.freq)[:] += 5
    years.loc[1, "rain"] = 9.0
    options["intervals"][0] = 3
    found.model.dataset.covariates.loc[:, "sex"] = data.covariates.sex.to_numpy()
    for old, new in zip(before, readings(results, found), strict=True):
        assert_allclose(new, old, rtol=1e-12)
    assert mr.CJS.from_formula("phi ~ 1", data).nobs > results.nobs


def test_models_of_unchanged_data_share_one_snapshot():
    data = sets.sheep(40, n_occasions=4)
    first, second = (mr.MRR.from_formula("phi ~ 1", data) for _ in range(2))
    assert (
        first.problem.dataset is second.problem.dataset is mr.MRR.from_formula("phi ~ 1", first.dataset).problem.dataset
    )
    data.varying["weight"][0, 0] = 99.0
    assert mr.MRR.from_formula("phi ~ 1", data).dataset.varying["weight"][0, 0] == 99
    assert first.problem.dataset.varying["weight"][0, 0] != 99


def test_pradel_fits_must_read_the_dots_alike():
    table = sets.frogs(400).to_frame()
    late = table.sex.eq("F")
    table = table.assign(ch=table.ch.mask(late, "." + table.ch.str[1:])).query("ch != '.000000'")
    pooled, by_sex = (mr.Pradel.from_formula(f"phi ~ {terms}", table).fit() for terms in ("1", "sex"))
    with pytest.raises(mr.DataError, match="cannot be compared"):
        mr.compare([pooled, by_sex])
    grouped = mr.Pradel.from_formula("phi ~ 1", table, groups="sex").fit()
    found = mr.search(mr.Pradel, table, phi=["1", "sex"])
    assert_allclose(found.table.llf, mr.compare([grouped, by_sex]).table.llf, atol=1e-5)
