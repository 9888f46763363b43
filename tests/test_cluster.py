"""The same calls on a real Dask cluster, with worker processes on this machine's loopback interface."""

import os
from pathlib import Path

import joblib
import pandas as pd
import pytest

import mrstats as mr
from mrstats.estimate.parallel import parallel_map

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")

DATA = mr.datasets.pups(400)
CANDIDATES = {"phi": mr.subsets("sex + weight + Time + age"), "p": mr.subsets("sex + weight + Time")}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def curve():
    return mr.CJS.from_formula("phi ~ bs(weight, k=6); p ~ 1", DATA)


def search():
    return mr.search(mr.CJS, DATA, age_classes=[0, 1], **CANDIDATES).table


WORK = {
    "bootstrap": lambda: curve().fit().bootstrap(20, seed=1).replicates,
    "cross-validation": lambda: curve().fit(smoothing="cv", grid=[1, 100], folds=4, seed=1).cv_scores,
    "search": search,
    "boosting": lambda: curve().boost(mstop=30, nu=0.1, validation=6, seed=1).risk,
    "study": lambda: (
        mr.Study(mr.CJS, "phi ~ 1", {"phi": 0.7, "p": 0.5}, n_occasions=4).run(200, replicates=8, seed=1).estimates
    ),
}


@pytest.mark.parametrize("work", WORK)
def test_equals_the_local_result(client, work):
    expected = WORK[work]()
    with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        found = WORK[work]()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert sum("_run_batch" in str(task["key"]) for task in stream.data) > 1


def test_the_data_reach_each_worker_once_and_tasks_go_in_batches(client):
    class Task:
        def __setstate__(self, state):
            self.arrival = os.urandom(8)

        def __call__(self, item):
            return item, os.getpid(), self.arrival

    task = Task()
    task.data = bytes(10**6)
    with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        items, workers, arrivals = zip(*parallel_map(task, range(2000)), strict=True)
    assert items == tuple(range(2000))
    assert len(set(arrivals)) == len(set(workers))
    assert len(stream.data) < 40


def test_a_worker_killed_during_a_search_costs_no_model(client, tmp_path):
    class Assassin(distributed.WorkerPlugin):
        """Ends one worker's process when it starts its third batch."""

        batches = 0

        def transition(self, key, start, finish, **kwargs):
            self.batches += finish == "executing" and "_run_batch" in str(key)
            if self.batches == 3 and not Path(marker).exists():
                Path(marker).touch()
                os._exit(1)

    marker, expected = str(tmp_path / "killed"), search()
    client.register_plugin(Assassin(), name="assassin")
    with joblib.parallel_config(backend="dask"):
        found = search()
    assert Path(marker).exists()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
