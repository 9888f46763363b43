"""Strategies, failures, refits and checkpoints."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats.selection.searching.ledger import Fitter

YEARS = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3)), columns=["a", "b", "c"])
SIDES = {"phi": mr.subsets("a + b + sex"), "p": mr.subsets("a + c + Time")}
PUPS = mr.datasets.pups(400)


def search(data=PUPS, **options):
    return mr.search(mr.CJS, data, **{"occasions": YEARS} | SIDES | options)


def pairs(table):
    return set(zip(table.phi, table.p, strict=True))


@pytest.fixture(scope="module")
def every():
    return search()


@pytest.fixture
def fitted(monkeypatch):
    """The jobs that the search runs."""
    jobs, call = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda self, job: jobs.append(job) or call(self, job))
    return jobs


def test_the_table(every):
    table = every.table
    assert list(table) == ["phi", "p", "llf", "edf", "aicc", "delta", "weight", "converged"]
    assert len(table) == 64
    assert table.aicc.is_monotonic_increasing
    assert_allclose(table.weight, np.exp(-table.delta / 2) / np.exp(-table.delta / 2).sum(), rtol=1e-12)
    assert every.screening.empty
    assert_allclose(every.results(17).aicc, table.aicc[17], atol=1e-8)


@pytest.mark.parametrize("threshold", [{}, {"min_weight": 0.2}, {"max_delta": 1.0}, {"min_weight": 0.99}])
def test_plausible_takes_high_weight_and_then_high_likelihood(every, fitted, threshold):
    table, kept, screened = every.table, {}, set()
    for name, other in (("phi", "p"), ("p", "phi")):
        line = table[table[other] == SIDES[other][-1]]
        delta, weight = line.aicc - line.aicc.min(), line.weight / line.weight.sum()
        high = (
            delta <= threshold["max_delta"] if "max_delta" in threshold else weight > threshold.get("min_weight", 0.01)
        )
        kept[name] = line[name][line.llf >= line.llf[high | (delta == 0)].min()]
        screened |= pairs(line)
    found = search(strategy="plausible", **threshold)
    assert pairs(found.table) == {(phi, p) for phi in kept["phi"] for p in kept["p"]}
    assert len(found.table) < 64
    assert pairs(found.screening) == screened - pairs(found.table)
    assert len(fitted) == len({job[0] for job in fitted}) == len(found.table) + len(found.screening)
    assert_allclose(found.table.weight.sum(), 1, rtol=1e-12)


@pytest.mark.parametrize(("first", "second"), [("p", "phi"), ("phi", "p")])
def test_stepwise_strategies(every, fitted, first, second):
    line = every.table[every.table[second] == SIDES[second][-1]]
    found = search(strategy=f"{first}-first")
    assert pairs(found.table) == pairs(line) | pairs(every.table[every.table[first] == line[first].iloc[0]])
    assert len(fitted) == len(found.table) == 15


def test_strategies_take_any_number_of_parameters(fitted):
    sides = {"phi": ["1", "sex"], "p": ["1", "sex", "Time", "sex + Time"], "lambda": ["1", "sex"]}
    found = mr.search(mr.MRR, mr.datasets.ducks(600), strategy="r-first", **sides)
    assert len(found.table) == len(fitted) == 2 + 1 + 3
    assert set(found.update(strategy="plausible").table.phi) <= {"1", "sex"}
    assert len(found.update(strategy="all").table) == 16
    assert len(found.table) == 6


def test_the_general_sub_model_is_found_or_given():
    found = search(phi=["a", "time", "Time"], p=["1", "c"], strategy="p-first")
    assert set(found.table.query("phi == 'time'").p) == {"1", "c"}
    given = search(phi=["a", "b"], p=["1", "c"], strategy="p-first", general={"Phi": "time"})
    assert (set(given.table.phi), set(given.screening.phi)) == ({"a", "b"}, {"time"})
    assert "No sub-model of phi contains all" in str(search(phi=["a", "b"], strategy="plausible"))


def test_one_model_written_twice_is_fitted_once(fitted):
    same = ["sex + time", "time + sex", "0 + time + sex", "time + sex + a", "weight", "I(1000 * weight + 5)"]
    near = ["I(weight > 18)", "I(weight > 18.15)", "time", "re(time)"]
    found = search(phi=same + near, p="1")
    assert set(found.table.phi) == {"sex + time", "weight", *near}
    assert len(fitted) == 6
    assert "count once" in str(found)


def test_candidates_do_not_pay_for_variables_that_they_do_not_use():
    space = search(phi=["1", "weight", "age"], p="1")._ledger.space
    plain, weighed, aged = (space.problem((i, 0)).units for i in range(3))
    assert (plain.n_strata, weighed.n_strata, aged.n_strata) == (1, 1, 6)
    assert len(plain) == len(aged) < len(weighed) / 2


def test_designs_that_leave_the_cache_are_built_again(every, monkeypatch):
    monkeypatch.setattr("mrstats.selection.searching.space.CACHE_BYTES", 50_000)
    found = search(p="c")
    assert len(found._ledger.space._designs) < 5
    assert found.table.llf.tolist() == every.table.query("p == 'c'").llf.tolist()


@pytest.mark.parametrize("criterion", ["aic", "aicp", "bic", "AICc"])
def test_criteria_are_those_of_the_fit(every, fitted, criterion):
    found = every.update(criterion=criterion)
    assert_allclose(found.table[criterion.lower()][0], getattr(found.best, criterion.lower()), atol=1e-8)
    assert not fitted


def test_c_hat_switches_to_qaicc_and_inflates_errors():
    found, plain = search(phi="a", p="c", c_hat=4), search(phi="a", p="c")
    assert_allclose(found.table.qaicc[0], found.best.qaicc, atol=1e-8)
    assert_allclose(found.estimates("p").se, 2 * plain.estimates("p").se, rtol=1e-9)
    assert_allclose(found.best.bse, 2 * plain.best.bse, rtol=1e-9)
    pd.testing.assert_frame_equal(plain.update(c_hat=4).table, found.table)
    pd.testing.assert_frame_equal(found.update(c_hat=None).table, plain.table)


def test_a_model_that_fails_stays_in_the_table_without_weight():
    frame = PUPS.to_frame()
    frame.loc[3, "weight"] = np.nan
    with pytest.warns(ConvergenceWarning, match=r"2 of 6 models failed.*'weight', which is missing"):
        found = search(frame, phi=["1", "weight", "sex"], p=["1", "c"])
    assert found.table.converged.tolist() == [True] * 4 + [False] * 2
    assert found.table.weight[4:].tolist() == [0, 0]
    assert found.importance("phi")["weight"] == 0
    assert found.estimates("phi").status.tolist() == ["ok", "ok"]
    with pytest.raises(mr.DataError, match="no results"):
        found.results(5)
    with pytest.raises(mr.DataError, match=r"No model could be ranked.*did not converge"):
        search(maxiter=0, phi="a", p="c")


@pytest.mark.parametrize("failure", [None, "The fit did not converge."])
def test_a_model_worse_than_one_nested_in_it_is_refitted_from_that_one(monkeypatch, failure):
    sides, call, starts = {"phi": ["1", "Time", "time"], "p": ["1", "c"]}, Fitter.__call__, []
    right = search(**sides).table

    def stumble(self, job):
        outcome = call(self, job)
        if job[1] is not None:
            starts.append(self.space.problem(job[0]).likelihood.objective(job[1])[0])
        return outcome._replace(llf=-1e4, failure=failure) if job[0] == (2, 0) and job[1] is None else outcome

    monkeypatch.setattr(Fitter, "__call__", stumble)
    pd.testing.assert_frame_equal(search(**sides).table, right, atol=1e-6)
    assert_allclose(starts, right.query("phi == 'Time' and p == '1'").llf, atol=1e-8)


def test_a_penalty_may_hold_a_model_below_one_nested_in_it(fitted):
    table = search(phi=["Time", "re(time)"], p="1", smoothing=1e6).table.set_index("phi")
    assert table.llf["re(time)"] < table.llf["Time"] - 0.01
    assert table.converged.all()
    assert len(fitted) == 2


def test_results_do_not_depend_on_workers_and_survive_pickling(every):
    found = pickle.loads(pickle.dumps(search(n_jobs=2)))
    pd.testing.assert_frame_equal(found.table, every.table, check_exact=True)
    pd.testing.assert_frame_equal(found.estimates("p"), every.estimates("p"), check_exact=True)


def test_a_checkpoint_resumes_with_nothing_lost_or_refitted(every, tmp_path, fitted):
    path = tmp_path / "search.jsonl"
    search(checkpoint=path)
    lines = path.read_bytes().splitlines(keepends=True)
    assert json.loads(lines[0])["version"] == 1
    for kept, expected in ((b"".join(lines[:21]) + lines[21][:30], 44), (b"".join(lines), 0), (lines[0][:25], 64)):
        path.write_bytes(kept)
        fitted.clear()
        found = search(checkpoint=path)
        assert len(fitted) == expected
        assert path.read_bytes() == b"".join(lines)
        pd.testing.assert_frame_equal(found.table, every.table, check_exact=True)
    fitted.clear()
    assert len(search(checkpoint=path, phi=["Time", *SIDES["phi"]], criterion="bic").table) == 72
    assert len(fitted) == 8


def test_a_checkpoint_from_anything_else_is_refused_and_left_alone(tmp_path):
    path, options = tmp_path / "search.jsonl", {"phi": ["1", "I(weight > cut)"], "p": "1", "eval_env": {"cut": 18}}
    search(checkpoint=path, **options)
    text, heavier = path.read_text(), PUPS.to_frame().eval("weight = weight + 1")
    for content, changes, message in [
        (text, {"data": mr.datasets.pups(400, seed=2)}, "other data"),
        (text, {"data": heavier}, "other data"),
        (text, {"occasions": YEARS * 2}, "other options"),
        (text, {"eval_env": {"cut": 20}}, "meant something else"),
        (text.replace('"version": 1', '"version": 2'), {}, "version 2"),
        (text.replace("[[", "[[[", 1), {}, "Line 2 .* is damaged"),
        ("ch,freq\n101,3", {}, "not a search checkpoint"),
    ]:
        path.write_text(content)
        with pytest.raises(mr.DataError, match=message):
            search(checkpoint=path, **options | changes)
        assert path.read_text() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "plausable"}, "Did you mean 'plausible'"),
        ({"criterion": "dic"}, "Unknown criterion"),
        ({"intervls": [1] * 9}, "Did you mean 'intervals'"),
        ({"phi": ["wieght"]}, "Did you mean 'weight'"),
        ({"phi": []}, "list of them"),
        ({"Phi": ["1"]}, "two formulas"),
        ({"phi": ["tree(weight)"]}, "only with boost"),
        ({"min_weight": 2}, "min_weight"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options)


def test_the_number_of_models_is_limited_before_any_is_fitted(monkeypatch, fitted):
    monkeypatch.setattr("mrstats.selection.searching.strategies.MAX_MODELS", 63)
    with pytest.raises(mr.DataError, match=r"Too many models in the search: 64.*plausible"):
        search()
    assert not fitted


def test_likelihoods_that_differ_between_candidates_are_refused():
    with pytest.raises(mr.DataError, match="cannot be compared"):
        mr.search(mr.Closed, mr.datasets.voles(), f0=["1", "sex"], likelihood="full")
