import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import bayespen as bp
from bayespen.parallel import free_cores, run_tasks, task_seed

TASKS = [task_seed(3, i) for i in range(6)]


def draw(seed):
    return np.random.default_rng(seed).random(), max(p["num_threads"] for p in threadpool_info())


EXPECTED = {i: (draw(seed)[0], 1) for i, seed in enumerate(TASKS)}


@pytest.mark.parametrize("workers", [1, 2, None])
def test_results_do_not_depend_on_the_workers(workers, capsys):
    assert dict(run_tasks(draw, TASKS, workers=workers, progress="[red]x")) == EXPECTED
    printed = capsys.readouterr()
    assert "[red]x" in printed.err and not printed.out


def test_a_dask_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **options
        ) as c,
        distributed.Client(c) as client,
    ):
        for workers in (client, c.scheduler_address):
            assert dict(run_tasks(draw, TASKS, workers=workers)) == EXPECTED
        fit = bp.fit(bp.example())
        here, there = (bp.bootstrap(fit, 3, seed=0, workers=w, progress=False) for w in (1, client))
        assert here.identical(there)


@pytest.mark.parametrize("workers", [0, -1, 1.5])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(bp.InputError, match="workers"):
        run_tasks(draw, TASKS, workers=workers)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_task_keeps_to_one_core(workers):
    assert dict(run_tasks(lambda _: free_cores(), "ab", workers=workers)) == {0: 1, 1: 1}
    assert free_cores() == joblib.cpu_count()
