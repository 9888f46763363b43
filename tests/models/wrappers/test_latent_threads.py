"""The chunks of the latent likelihood, and the threads that share them."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrstats as mr
from mrstats._ext import LatentKernel
from mrstats.common.threads import share_out
from mrstats.models.wrappers.latent import chunks, likelihood, tables
from mrstats.problem.solving import Request, estimate

OPTIONS = [mr.AR1(bins=15), mr.RandomWalk(bins=14), mr.Trinomial()]
PATIENCE = 30  # seconds that a thread waits for another before the test fails


def sheep(option, formula="phi ~ weight + z; p ~ time"):
    data = mr.datasets.sheep(120, n_occasions=6)
    rng = np.random.default_rng(0)
    n = len(data.freq)
    weight = np.where(rng.random(data.codes.shape) < 0.6, data.varying["weight"].round(), np.nan)
    covariates = {"z": rng.integers(3, size=n) / 2}
    data = mr.CaptureHistories.from_arrays(data.codes, rng.integers(1, 4, n), None, covariates, {"weight": weight})
    return mr.MRR.from_formula(formula, data, latent={"weight": option})


def cut_small(monkeypatch):
    monkeypatch.setattr(chunks, "LEAST_WORK", 1)
    monkeypatch.setattr(chunks, "WORK_PER_COPY", 0)
    monkeypatch.setattr(tables, "VALUES_AT_ONCE", 20)
    monkeypatch.setattr(likelihood, "ENTRIES_AT_ONCE", 1)


@pytest.mark.parametrize("option", OPTIONS, ids=lambda option: type(option).__name__)
def test_chunks_change_only_the_rounding_and_threads_nothing(option, monkeypatch):
    whole = sheep(option).problem.likelihood
    cut_small(monkeypatch)
    cut = sheep(option).problem.likelihood
    assert whole.n_chunks == 1
    assert cut.n_chunks > 20
    rng = np.random.default_rng(1)
    theta = whole.coefficients.start + rng.normal(0, 0.1, whole.coefficients.size)
    assert_allclose(cut.by_unit(theta), whole.by_unit(theta), rtol=1e-13)
    for weights in (whole.weights, rng.integers(-1, 3, len(whole.weights))):
        value, gradient = cut.reweighted(weights).objective(theta)
        assert_allclose(value, weights @ whole.by_unit(theta), rtol=1e-12)
        assert_allclose(gradient, whole.reweighted(weights).objective(theta)[1], rtol=1e-9, atol=1e-9)
        for n_threads in (2, 3, 8):
            threaded = cut.reweighted(weights).threaded(n_threads)
            assert threaded.objective(theta)[0] == value
            assert_array_equal(threaded.objective(theta)[1], gradient)
            assert_array_equal(threaded.by_unit(theta), cut.by_unit(theta))
    if not isinstance(option, mr.Trinomial):
        assert_allclose(cut.threaded(3).posterior(theta), whole.posterior(theta), atol=1e-9)


class Meeting:
    """A kernel whose first three chunks each wait until all three have a thread."""

    def __init__(self, kernel):
        self.kernel = kernel
        self.barrier = threading.Barrier(3, timeout=PATIENCE)
        self.threads = set()

    def __getattr__(self, name):
        return getattr(self.kernel, name)

    def run(self, chunk, *arrays):
        if chunk < 3:
            self.barrier.wait()
        self.threads.add(threading.get_ident())
        return self.kernel.run(chunk, *arrays)


@pytest.mark.filterwarnings("ignore:(Doubling|Widening)")
def test_a_fit_runs_on_its_threads_and_finds_the_same(monkeypatch):
    cut_small(monkeypatch)
    monkeypatch.setattr(chunks, "ENOUGH_CHUNKS", 6)
    monkeypatch.setattr(tables, "VALUES_AT_ONCE", 100)
    alone = sheep(mr.AR1(bins=15), "phi ~ weight").fit()
    model = sheep(mr.AR1(bins=15), "phi ~ weight")
    meeting = Meeting(model.problem.likelihood.kernel)
    threaded = likelihood.LatentLikelihood.threaded

    def watched(own, n_threads):
        other = threaded(own, n_threads)
        if other is not own and other.kernel is meeting.kernel:
            other.kernel = meeting
        return other

    monkeypatch.setattr(likelihood.LatentLikelihood, "threaded", watched)
    together = model.fit(n_threads=3)
    assert len(meeting.threads) >= 3
    assert together.llf == alone.llf
    assert_array_equal(together.params, alone.params)
    assert_array_equal(together.bse, alone.bse)


def test_the_search_for_the_smoothing_keeps_the_threads(monkeypatch):
    asked = []

    def watched(task, n_tasks, n_threads):
        asked.append(n_threads)
        return share_out(task, n_tasks, n_threads)

    monkeypatch.setattr(likelihood, "share_out", watched)
    estimate(sheep(mr.AR1(bins=15), "phi ~ bs(weight, k=5); p ~ re(time)").problem, Request(n_threads=3))
    assert set(asked) == {3}


def test_a_chunk_repeats_no_more_than_one_path(monkeypatch):
    whole = sheep(mr.AR1(bins=15), "phi ~ weight").problem.likelihood
    cut_small(monkeypatch)
    cut = sheep(mr.AR1(bins=15), "phi ~ weight").problem.likelihood
    assert 0 < cut.kernel.n_steps - whole.kernel.n_steps <= 6 * (cut.n_chunks - 1)


def test_other_threads_keep_the_callers_numpy_errors_and_pass_on_their_own():
    barrier = threading.Barrier(2, timeout=PATIENCE)
    caller = threading.get_ident()

    def overflow(_):
        barrier.wait()
        return np.exp(np.float64(0.0 if threading.get_ident() == caller else 1e3))

    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        share_out(overflow, 2, 2)


@pytest.mark.parametrize("column", range(4))
def test_the_kernel_keeps_each_chunk_to_its_own_sums(column, monkeypatch):
    cut_small(monkeypatch)
    steps, ends, edges, outlets, *rest = sheep(mr.AR1(bins=15)).problem.likelihood.kernel.arguments
    outlets = outlets.copy()
    outlets[-1, column] = 0
    with pytest.raises(ValueError, match="indices must lie"):
        LatentKernel(steps, ends, edges, outlets, *rest)
