"""Whatever simulators and executors do, no run is lost or wrongly blamed."""

import math
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import hrk_torch as hrk
from hrk_torch.campaign.running.runner import Elastic
from hrk_torch.problems import SIR, Boukouvalas
from tests.helpers import CONTEXT, THREADED_CLUSTER, box, design, surface


def campaign_of(**options):
    return hrk.Campaign(**{"bounds": None if "candidates" in options else box(2), "seed": 0, **options})


@pytest.mark.parametrize("value", [[1.0, 2.0], {"gain": 1.0}, np.ones(2)])
def test_several_outputs_with_plain_bounds_are_an_error_at_the_first_run(value):
    campaign = campaign_of()
    with pytest.raises(ValueError, match=r'one number is needed.*Campaign\(\{"R"'):
        campaign.run(lambda x: value, 20, progress=False)
    assert (len(campaign.pending), campaign.failures) == (1, [])


def test_an_error_in_the_driver_waits_for_the_runs_under_way():
    has_failed, calls = threading.Event(), iter(range(100))

    def simulator(x):
        assert next(calls) < 4 or has_failed.wait(60)  # the last two runs are under way at the error
        return surface(x)

    campaign = hrk.Campaign(candidates=design(9), n_initial=6, acquisition=lambda _: has_failed.set() or 1 / 0, seed=0)
    with pytest.raises(ZeroDivisionError):
        campaign.run(simulator, 8, workers=3, progress=False)
    assert (len(campaign.X), len(campaign.pending)) == (6, 0)


def test_a_pool_that_is_used_up_stops_the_campaign_with_a_warning():
    campaign = campaign_of(candidates=design(6))
    with pytest.warns(UserWarning, match=r"stops short of its budget\. All 6 candidates are taken"):
        campaign.run(surface, 8, progress=False)
    assert len(campaign.X) == 6


def leaves(x):
    return sys.exit(3) if x[0] > 0.6 else float(x[1])


def test_in_a_pool_sys_exit_is_a_failed_run_and_our_noise_differs_from_run_to_run():
    with ProcessPoolExecutor(2, CONTEXT) as pool:
        options = {"executor": pool, "workers": 2, "progress": False}
        campaign = campaign_of().run(leaves, 6, **options)
        noisy = campaign_of(candidates=[[0.3]], noisy=True).run(Boukouvalas(), 6, **options)
    assert {message for _, message in campaign.failures} == {"SystemExit: 3"}
    assert len(campaign.X) + len(campaign.failures) == 6
    assert len(noisy.Y.unique()) == 6


def test_sys_exit_in_a_signals_handler_still_ends_the_program():
    campaign, earlier = campaign_of(), signal.signal(signal.SIGUSR1, lambda *_: sys.exit(0))
    try:
        with pytest.raises(SystemExit):
            campaign.run(lambda x: signal.raise_signal(signal.SIGUSR1), 3, progress=False)
    finally:
        signal.signal(signal.SIGUSR1, earlier)
    assert len(campaign.pending) == 1


@pytest.mark.parametrize("problem", [Boukouvalas(seed=1), SIR(seed=1)])
def test_each_copy_of_our_noisy_problems_has_its_own_noise(problem):
    X = design(5, problem.dim)
    assert len({tuple(pickle.loads(pickle.dumps(problem))(X).tolist()) for _ in range(3)}) == 3
    assert problem(X, seed=4).tolist() == problem(X, seed=4).tolist() != problem(X, seed=5).tolist()


def test_a_simulator_that_takes_a_seed_gets_one_for_each_run_which_the_journal_keeps(tmp_path):
    def simulator(x, seed):
        return np.random.default_rng(seed).normal()

    with campaign_of(path=tmp_path / "runs.jsonl", noisy=True) as campaign:
        campaign.ask()
        campaign.run(simulator, 5, progress=False)
    columns = campaign_of(path=tmp_path / "runs.jsonl").to_columns()
    assert len(set(columns["seed"])) == 5
    assert columns["y"] == [simulator(None, seed) for seed in columns["seed"]]
    assert len(campaign_of().run(partial(simulator, seed=7), 3, progress=False).Y.unique()) == 1


def test_replicates_that_tie_by_chance_are_not_warned_of_and_copies_are():
    campaign = campaign_of(noisy=True)
    campaign.tell([[0.5, 0.5]] * 4, [3, 3, 4, 3])
    with pytest.warns(UserWarning, match="let it take a `seed`"):
        campaign.tell([[0.1, 0.5]] * 2, [math.pi, math.pi])


@pytest.mark.filterwarnings("ignore")  # Dask's remarks on the lost worker
def test_a_run_that_shares_a_dask_worker_with_one_that_crashes_is_tried_again(tmp_path):
    def simulator(x):
        is_first_try = not (tmp_path / str(float(x[0]))).exists()
        (tmp_path / str(float(x[0]))).touch()
        if x[0] and is_first_try:
            threading.Event().wait(60)  # until the other run takes the worker down
        while not (tmp_path / "2.0").exists():
            time.sleep(0.01)
        return float(x[0]) or os._exit(1)

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, scheduler_kwargs={"allowed_failures": 0}) as cluster, Client(cluster) as client:
        campaign = campaign_of(candidates=[[0.0], [2.0]])
        campaign.run(simulator, 2, executor=client.get_executor(), workers=2, progress=False)
    assert campaign.Y.tolist() == [[2.0]]
    assert [(x.tolist(), message[:12]) for x, message in campaign.failures] == [([0.0], "KilledWorker")]


@pytest.mark.filterwarnings("ignore")
def test_a_lost_scheduler_gets_the_documented_error_and_leaves_runs_pending(tmp_path):
    def simulator(x):
        while not x[0] and not (tmp_path / "lost").exists():
            time.sleep(0.01)
        return 1.0

    campaign = campaign_of(candidates=[[0.0], [1.0]])
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        LocalCluster(**THREADED_CLUSTER) as cluster,
        Client(cluster.scheduler_address) as client,
    ):

        def lose(campaign):
            cluster.sync(cluster.scheduler.close)
            (tmp_path / "lost").touch()

        for _ in range(2):  # with runs under way, and then with none
            with pytest.raises(RuntimeError, match="The executor broke"):
                campaign.run(simulator, 2, executor=client.get_executor(), workers=2, progress=False, callback=lose)
    assert (len(campaign.X), len(campaign.pending)) == (1, 1)


def test_workers_that_join_later_are_used():
    together = threading.Barrier(3, timeout=20)
    joined = []

    def simulator(run):
        joined.extend([] if joined else "abc")
        together.wait()
        return run["x"]

    campaign = hrk.Campaign({"x": (1, 2)}, seed=0)
    with ThreadPoolExecutor(3) as pool:
        campaign.run(simulator, 3, executor=Elastic(pool, lambda: len(joined)), progress=False)
    assert campaign.to_columns()["status"] == ["finished"] * 3
