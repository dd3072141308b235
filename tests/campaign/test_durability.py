import json
import math
import os
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import hrk_torch as hrk
from tests.helpers import CONTEXT, DATA, box, design, surface


def opened(path, **options):
    return hrk.Campaign(**{"bounds": box(2), "n_initial": 5, "seed": 0, "path": path, **options})


@pytest.fixture
def journal(tmp_path):
    with opened(tmp_path / "runs.jsonl") as campaign:
        X = campaign.ask(4)
        campaign.tell(X[:3], [1.5, torch.nan, 2.5], "diverged")
    return tmp_path / "runs.jsonl"


def test_a_campaign_resumes_with_its_pending_runs_and_its_seed(journal):
    campaign = opened(journal, seed=None)
    assert campaign.Y.flatten().tolist() == [1.5, 2.5]
    assert campaign.failures[0][1] == "diverged"
    waiting = campaign.pending
    campaign.run(surface, 5, progress=False)
    assert torch.equal(campaign.X[2:], torch.cat([waiting, opened(None).ask(5)[4:]]))


def test_a_journal_cut_anywhere_opens_with_its_whole_lines(journal):
    whole = journal.read_bytes()
    ends = [i + 1 for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in (ends[-1] - 9, ends[-2] + 1):
        journal.write_bytes(whole[:cut])
        with pytest.warns(UserWarning, match="torn"), opened(journal) as campaign:
            assert campaign.Y.flatten().tolist() == [1.5]
        assert journal.read_bytes() == whole[: ends[-2]]
    journal.write_bytes(whole[:-1])  # only the newline is missing
    opened(journal).close()
    assert journal.read_bytes() == whole
    for cut in (0, 7, ends[0] - 9):
        journal.write_bytes(whole[:cut])
        assert not len(opened(journal).pending)


DAMAGE = {
    "Line 6 .* is damaged": (lambda text: text.replace(b'"y": 1.5', b'"y": 1.6'), {}),
    "Line 8 .* is damaged": (lambda text: text[:-9] + b"\n", {}),
    "format version 5": (lambda text: text.replace(b'"version": 4', b'"version": 5'), {}),
    "not a campaign's journal": (lambda text: b"a,b,y", {}),
    "no value of 'x3'": (lambda text: text[:-9], {"bounds": box(3)}),
    "different candidates": (lambda text: text, {"bounds": None, "candidates": box(2)}),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_other_trouble_is_refused_and_the_file_is_left_alone(journal, message):
    damage, options = DAMAGE[message]
    journal.write_bytes(contents := damage(journal.read_bytes()))
    for _ in range(2):  # a refusal must not keep the lock
        with pytest.raises(ValueError, match=message):
            opened(journal, **options)
    assert journal.read_bytes() == contents


def test_there_is_one_writer_at_a_time(journal):
    first, contents = opened(journal), journal.read_bytes()
    with pytest.raises(RuntimeError, match="Another campaign is writing"):
        opened(journal)
    assert journal.read_bytes() == contents
    first.run(surface, 7, progress=False)
    del first
    second = opened(journal)
    second.close()
    with pytest.raises(RuntimeError, match="is closed"):
        second.ask()
    assert not len(second.pending)


def test_a_journal_of_format_1_still_opens(tmp_path):
    campaign = opened(shutil.copy(DATA / "journal-v1.jsonl", tmp_path))
    assert (campaign.Y.flatten().tolist(), len(campaign.pending), campaign.failures[0][1]) == (
        [1.5, 2.5],
        1,
        "diverged",
    )


def test_a_journal_of_format_1_is_migrated_by_the_first_write_and_never_by_halves(tmp_path, monkeypatch):
    path, before = tmp_path / "runs.jsonl", (DATA / "journal-v1.jsonl").read_bytes()
    path.write_bytes(before)
    with opened(path) as campaign, monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *paths: sys.exit("killed"))
        with pytest.raises(SystemExit):
            campaign.retry_failed()
    assert path.read_bytes() == before
    with opened(path) as campaign:
        campaign.retry_failed()
    first, *later = path.read_bytes().splitlines()
    assert json.loads(first)["version"] == 4
    assert later[:-1] == before.splitlines()[1:]
    assert len(opened(path).pending) == 2


def test_a_journal_of_format_2_still_opens(tmp_path):
    space = {"R": hrk.Real(100, 1e6, log=True), "part": hrk.Categorical(["A", "B"])}
    columns = hrk.Campaign(space, path=shutil.copy(DATA / "journal-v2.jsonl", tmp_path)).to_columns()
    assert (columns["run"], columns["status"]) == ([0, 1, 2, 4], ["finished", "finished", "failed", "pending"])
    assert (columns["gain"][:2], columns["power"][0], columns["message"][2]) == ([31.0, 12.5], 0.002, "OSError: full")
    assert math.isnan(columns["power"][1])
    assert all(seed > 0 for seed in columns["seed"][:3])


def logged(log, x):
    with open(log, "a") as file:
        file.write(json.dumps(x.tolist()) + "\n")
    time.sleep(0.002)
    return surface(x)


def run_until_killed(path, log, started):
    torch.set_num_threads(1)
    campaign = opened(path, n_initial=30)
    started.set()
    campaign.run(partial(logged, log), 10_000, progress=False)


@pytest.mark.filterwarnings("ignore:The last line")
def test_sigkill_at_any_moment_loses_and_repeats_no_finished_run(tmp_path):
    path, log, finished = tmp_path / "runs.jsonl", tmp_path / "calls", []
    for delay in np.random.default_rng(0).uniform(0, 1, 20) * np.linspace(0.05, 0.4, 20):
        log.write_text("")
        child = CONTEXT.Process(target=run_until_killed, args=(path, log, started := CONTEXT.Event()))
        child.start()
        assert started.wait(120)
        time.sleep(delay)
        os.kill(child.pid, signal.SIGKILL)
        child.join()
        calls = [json.loads(line) for line in log.read_text().splitlines()]
        with opened(path) as campaign:
            assert campaign.X.tolist() in (finished + calls, finished + calls[:-1])
            assert all(x in campaign.X.tolist() + campaign.pending.tolist() for x in calls)
            assert not any(x in finished for x in calls)
            finished = campaign.X.tolist()
    assert len(finished) > 5


@pytest.mark.parametrize("workers", [1, 3])
def test_ctrl_c_keeps_what_had_finished(tmp_path, workers):
    done, calls, others_ended = [], iter(range(100)), threading.Event()

    def notice(campaign):
        if len(campaign.X) == (6 if workers == 1 else 8):
            others_ended.set()

    def simulator(x):
        if next(calls) == 6:
            assert others_ended.wait(60)
            raise KeyboardInterrupt
        done.append(x.tolist())
        return surface(x)

    with opened(tmp_path / "runs.jsonl", n_initial=9) as campaign, pytest.raises(KeyboardInterrupt):
        campaign.run(simulator, 9, workers=workers, progress=False, callback=notice)
    resumed = opened(tmp_path / "runs.jsonl")
    assert sorted(resumed.X.tolist()) == sorted(done)
    assert len(resumed.pending) == 1


def test_a_slow_run_does_not_hold_up_the_others():
    release, calls = threading.Event(), iter(range(100))

    def simulator(x):
        number = next(calls)
        if number == 9:
            release.set()
        assert number or release.wait(60)
        return surface(x)

    assert len(opened(None).run(simulator, 10, workers=2, progress=False).X) == 10


def test_a_process_pool_and_a_worker_that_dies():
    campaign = opened(None)
    with ProcessPoolExecutor(2, CONTEXT) as pool:
        campaign.run(surface, 8, executor=pool, workers=2, progress=False)
        assert torch.equal(campaign.Y, surface(campaign.X))
        with pytest.raises(RuntimeError, match="The executor broke"):
            campaign.run(die, 9, executor=pool, progress=False)
    assert (len(campaign.X), len(campaign.pending)) == (8, 1)


def die(x):
    os._exit(1)


@pytest.mark.filterwarnings("ignore")  # Dask's remarks on the lost worker
def test_a_dask_cluster_loses_a_worker_and_completes_the_budget(tmp_path):
    def simulator(x):
        time.sleep(0.05)
        with open(tmp_path / "calls", "a") as file:
            file.write(f"{os.getpid()}\n")
        if len((tmp_path / "calls").read_text().split()) >= 5 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return float(x.sum()) + np.random.default_rng().normal()

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        campaign = hrk.Campaign(candidates=design(3), noisy=True, seed=0)
        campaign.run(simulator, 12, executor=client.get_executor(), workers=2, progress=False)
    assert (tmp_path / "lost").exists()
    assert len(campaign.Y.unique()) == 12  # no replicate came from Dask's cache
    assert Counter((tmp_path / "calls").read_text().split()).total() > 12


def die_beside_a_forked_worker(path, workers):
    campaign = opened(path)
    if not os.fork():
        workers.put(os.getpid())
        time.sleep(60)
        os._exit(0)
    time.sleep(60)
    campaign.close()


def test_a_forked_worker_does_not_keep_a_killed_campaigns_lock(journal):
    driver = CONTEXT.Process(target=die_beside_a_forked_worker, args=(journal, workers := CONTEXT.SimpleQueue()))
    driver.start()
    worker = workers.get()
    try:
        os.kill(driver.pid, signal.SIGKILL)
        while driver.is_alive():
            time.sleep(0.01)
        assert len(opened(journal).X) == 2
    finally:
        os.kill(worker, signal.SIGKILL)
        driver.join()
