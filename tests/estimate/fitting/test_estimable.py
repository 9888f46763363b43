"""Counts and statuses in thin data, in any units and beside any other group; boundaries; abundance that runs away."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")

THIN = ["11000", "10100", "01001", "00110", "00010"]
PLAIN = {"11000": 6, "10100": 2, "11101": 3, "10000": 9, "01100": 5, "01011": 2, "01000": 7, "00111": 4, "00100": 6}


def table(counts, **columns):
    return pd.DataFrame({"ch": list(counts), "freq": list(counts.values()), **columns})


def statuses(results, name, **where):
    rows = results.estimates(name)
    for column, value in where.items():
        rows = rows[rows[column] == value]
    return "".join(status[0] for status in rows.status)


@pytest.mark.parametrize(
    ("model", "formula", "histories", "options", "count"),
    [
        ("CJS", "phi ~ time; p ~ time", THIN, {}, 2 * 5 - 3),
        ("CJS", "phi ~ time; p ~ time", ["11111"], {}, 2 * 5 - 3),
        ("CJS", "phi ~ time; p ~ 1", ["10000", "11000"], {}, 4 + 1),
        ("CJS", "phi ~ time", ["11110", "11000"], {"fixed": {"p": 1}}, 4),
        ("CJS", "phi ~ 1; p ~ time", THIN[:2], {"heterogeneity": "normal"}, 1 + 4 + 1),
        ("MRR", "phi ~ time; p ~ time; r ~ 1", ["12000", "10100"], {}, 4 + 4 + 1),
        ("DeadRecovery", "phi ~ time; f ~ time", ["1200", "0100", "0012"], {}, 3 + 2),
        ("KnownFate", "phi ~ time", ["11111", "11112"], {}, 4),
        ("MultiState", "phi ~ state; p ~ state; psi ~ state", ["AB00", "B0A0"], {}, 6),
        ("POPAN", "phi ~ time; p ~ time; pent ~ time", THIN, {}, 3 * 5 - 3),
        ("Pradel", "phi ~ time; p ~ time; recruitment ~ time", THIN, {}, 3 * 5 - 4),
        ("Closed", "p ~ time", THIN[:2], {}, 5),
        ("Closed", "p ~ time", THIN[:2], {"likelihood": "full"}, 5 + 1),
        ("RobustDesign", "phi ~ time; p ~ time", ["110100", "001001"], {"primaries": [2] * 3, "movement": "none"}, 8),
    ],
)
def test_thin_data_have_the_count_of_their_design(model, formula, histories, options, count):
    assert getattr(mr, model).from_formula(formula, histories, **options).fit().edf == count


def cjs_rank(firsts, n, removed=()):
    """Return the rank of the probabilities of every history, written out for phi ~ time; p ~ time."""

    def probability(history, first, phi, p):
        alive, gone = 1.0, 0.0
        for t in range(first + 1, n):
            seen = history[t - first - 1]
            gone = 0.0 if seen else gone + alive * (1 - phi[t - 1])
            alive = alive * phi[t - 1] * (p[t - 1] if seen else 1 - p[t - 1])
            if seen and t in removed:
                break
        return alive + gone

    def every(x):
        tails = [(tail, f) for f in firsts for tail in itertools.product([0, 1], repeat=n - f - 1)]
        return np.array([probability(tail, f, x[: n - 1], x[n - 1 :]) for tail, f in tails])

    x = np.random.default_rng(3).uniform(0.3, 0.8, 2 * n - 2)
    return np.linalg.matrix_rank([every(x + 1e-20j * step).imag * 1e20 for step in np.eye(len(x))], tol=1e-9)


def test_animals_that_are_always_kept_give_no_later_histories():
    kept = table({"10000": 20, "11000": -5, "10100": -3, "10001": -1})
    one_let_go = table({"10000": 20, "11000": 5, "10100": -3, "10010": -1})
    for data, removed in ((kept, (1, 2, 3)), (one_let_go, (2, 3))):
        assert mr.CJS.from_formula("phi ~ time; p ~ time", data).fit().edf == cjs_rank([0], 5, removed)
    assert cjs_rank([0], 5, (1, 2, 3)) == 4


def test_arrays_searches_and_lone_fits_agree():
    data = mr.CaptureHistories(["11000", "10010", "01001", "01000", "00011"])
    formulas = ["1", "time"]
    found = mr.search(mr.CJS, data, phi=formulas, p=formulas, criterion="aic").table
    assert sorted(found.edf) == [2, 5, 5, cjs_rank([0, 1, 3], 5)]
    for row in found.itertuples():
        for form in (data, data.marray()):
            assert mr.CJS.from_formula(f"phi ~ {row.phi}; p ~ {row.p}", form).fit().edf == row.edf


def test_an_empty_occasion_leaves_a_ridge_that_counts():
    data = table({"11011": 5, "10010": 4, "11000": 8, "10000": 9, "01010": 6, "01001": 3, "00011": 7, "00010": 6})
    results = mr.CJS.from_formula("phi ~ time; p ~ time", data).fit()
    assert (results.edf, statuses(results, "phi"), statuses(results, "p")) == (7, "occc", "oboc")
    assert results.derive(lambda v: np.asarray(v["phi"])[1]).status.tolist() == ["confounded"]
    assert results.derive(lambda v: np.asarray(v["phi"])[1:3].prod()).status.tolist() == ["ok"]
    assert "expected" not in results.summary().notes[0]


def test_the_usual_confounding_is_said_to_be_expected():
    with pytest.warns(mr.IdentifiabilityWarning, match="expected when phi and p both vary with time"):
        mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper()).fit()


@pytest.mark.parametrize("link", ["logit", "log"])
@pytest.mark.parametrize("length", [0.1, 365, 3e7])
def test_the_unit_of_time_changes_no_status(link, length):
    years, other = (
        mr.CJS.from_formula("phi ~ time; p ~ time", table(PLAIN), links={"phi": link}, intervals=[k] * 4).fit()
        for k in (1, length)
    )
    assert (other.converged, other.edf) == (True, 7)
    assert [statuses(other, name) for name in ("phi", "p")] == [statuses(years, name) for name in ("phi", "p")]
    assert_allclose(other.estimates("p").se, years.estimates("p").se, rtol=1e-3)


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_huge_group_changes_nothing_in_a_small_one(name):
    alone = mr.CJS.from_formula("phi ~ time; p ~ time", table(PLAIN)).fit()
    huge = table({ch: 10**5 * (n + 1) for ch, n in PLAIN.items()}, g=name)
    both = mr.CJS.from_formula("phi ~ time * g; p ~ time * g", pd.concat([table(PLAIN, g="m"), huge])).fit()
    assert (both.converged, both.edf) == (True, 14)
    for parameter in ("phi", "p"):
        assert statuses(both, parameter, g="m") == statuses(alone, parameter)
        assert_allclose(both.estimates(parameter).query("g == 'm'").se, alone.estimates(parameter).se, rtol=1e-3)


@pytest.mark.parametrize("start", [[30, 0, 0], [0, 30, 0], [0, 0, -30], [25, -25, 25]])
def test_a_fit_leaves_a_boundary_that_is_not_a_maximum(start):
    data = table({"120": 9, "110": 14, "100": 25, "111": 8, "101": 5, "112": 4, "102": 3})

    def loss(x):
        phi, p, r = x
        found, hidden = (1 - phi) * r, (1 - phi) * (1 - r)
        gone = hidden + phi * (1 - p)
        seen, missed = phi * p, phi * (1 - p)
        cells = [found, seen * gone, hidden + missed * gone, seen**2, missed * seen, seen * found, missed * found]
        return -data.freq @ np.log(cells)

    best = optimize.minimize(loss, [0.5] * 3, bounds=[(0.01, 0.99)] * 3)
    assert_allclose(mr.MRR.from_formula("phi ~ 1", data).fit(start).llf, -best.fun, atol=1e-6)


def test_survival_beside_certain_detection_has_its_binomial_error():
    results = mr.MRR.from_formula("phi ~ 1", table({"120": 12, "112": 8, "111": 20})).fit()
    assert (results.edf, statuses(results, "phi"), statuses(results, "p"), statuses(results, "r")) == (3, "o", "b", "b")
    assert_allclose(results.estimates("phi").se, np.sqrt(48 / 68 * 20 / 68 / 68), rtol=1e-4)


RISING = table({"1000": 8, "1100": 2, "0100": 12, "0110": 3, "0010": 18, "0011": 4, "0001": 30})
NEVER_AGAIN = table({"100000": 9, "010000": 11, "001000": 10, "000100": 12, "000010": 10, "000001": 11})


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
@pytest.mark.parametrize(
    ("model", "formula", "data", "options"),
    [
        ("Closed", "p ~ b", RISING, {}),
        ("Closed", "p ~ b", RISING.assign(freq=RISING.freq * 100), {}),
        ("Closed", "p ~ 1", NEVER_AGAIN, {}),
        ("RobustDesign", "p ~ 1", NEVER_AGAIN, {"primaries": [2] * 3, "movement": "none"}),
    ],
)
def test_an_abundance_that_runs_away_is_never_ok(model, formula, data, options, likelihood):
    with pytest.warns(mr.IdentifiabilityWarning):
        results = getattr(mr, model).from_formula(formula, data, likelihood=likelihood, **options).fit()
    assert (results.abundance().status == "confounded").all()
    assert results.abundance().se.isna().all()


def test_a_group_that_runs_away_leaves_the_other_its_size():
    sound = table({"110100": 9, "101000": 12, "011001": 7, "100000": 20, "000110": 8, "001000": 15, "000001": 12})
    rare = NEVER_AGAIN.assign(g="rare")
    results = mr.POPAN.from_formula("p ~ g; N ~ g", pd.concat([sound.assign(g="a"), rare]), fixed={"phi": 0.9}).fit()
    assert (results.converged, statuses(results, "N")) == (True, "oc")


@pytest.mark.filterwarnings("ignore:The integral")
def test_heterogeneity_cannot_vouch_for_billions():
    often = table({"111011": 4, "011110": 4, "110100": 3, "101101": 3, "111111": 1})
    results = mr.Closed.from_formula("p ~ 1", pd.concat([NEVER_AGAIN, often]), heterogeneity="normal").fit()
    row = results.abundance().iloc[0]
    assert (results.converged, row.estimate > 1e7, row.status) == (True, True, "confounded")


def test_a_version_1_fit_is_counted_again():
    loaded = mr.load(Path(__file__).parents[2] / "export/files/legacy/undercounted.mrs")  # saved with an edf of 2
    assert (loaded.edf, statuses(loaded, "phi")) == (3, "o")
    assert_allclose(loaded.estimates("phi").se, np.sqrt(48 / 68 * 20 / 68 / 68), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [("p ~ g", {}, "oc"), ("p ~ g + time", {}, "oc"), ("p ~ 1", {}, "oo"), ("", {"fixed": {"p": 0.5}}, "oo")],
)
def test_an_open_population_with_no_recaptures_is_not_taken_to_be_all_seen(formula, options, expected):
    sound = table({"110100": 9, "101000": 12, "011001": 7, "100000": 20, "000110": 8, "001000": 15, "000001": 12})
    data = pd.concat([sound.assign(g="a"), NEVER_AGAIN.assign(g="rare")])
    assert statuses(mr.POPAN.from_formula(f"phi ~ g; N ~ g; {formula}", data, **options).fit(), "N") == expected
    alone = mr.POPAN.from_formula("phi ~ 1", NEVER_AGAIN, **options).fit()
    assert set(alone.abundance().status) == {"ok" if options else "confounded"}


def test_a_dropped_column_does_not_hide_the_other_possible_histories():
    # No animal of b is at large from occasions 2 to 4, so its phi has no columns there. All the others are identified.
    a = table({"00100": 1, "00111": 1, "01001": 1, "01100": 1, "01110": 1}, g="a")
    b = table({"00011": 1, "12000": 1}, g="b")
    results = mr.MRR.from_formula("phi ~ g * time; p ~ 1; r ~ time", pd.concat([a, b])).fit()
    assert results.edf == (3 + 2) + 1 + 4


def quick_posterior(model):
    return model.sample(draws=40, tune=40, chains=1, seed=1)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_priors_and_shrinkage_do_not_hide_a_runaway():
    posterior = quick_posterior(mr.Closed.from_formula("p ~ 1", NEVER_AGAIN, likelihood="full"))
    for rows in (posterior.abundance(), posterior.estimates("f0"), posterior.derive(lambda v: 2 * v["N"])):
        assert rows.status.tolist() == ["confounded"]
        assert rows.upper.notna().all()  # it is what the prior makes it
    assert mr.Closed.from_formula("p ~ time", NEVER_AGAIN).boost(mstop=5).abundance().status.tolist() == ["confounded"]
    assert quick_posterior(mr.Closed.from_formula("p ~ 1", table(PLAIN))).abundance().status.tolist() == ["ok"]


@pytest.mark.filterwarnings("ignore:Up to")
@pytest.mark.parametrize(("size", "status"), [(200, "ccc"), (2000, "ooo")])
def test_an_abundance_that_the_augmented_size_holds_down_is_not_ok(size, status):
    few = pd.concat([NEVER_AGAIN, table(dict.fromkeys(["110000", "001100", "000011", "101000", "001010"], 1))])
    options = {"primaries": [2] * 3, "movement": "none", "likelihood": "full-capture", "M": size}
    results = mr.RobustDesign.from_formula("p ~ 1", few, **options).fit()
    assert (results.abundance().estimate < 100).all() == (size == 200)
    assert statuses(results, "N") == status
