"""For a large cluster: long batches, writes beside the loop, and work ahead of a look."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values, wait_until, write_model, write_study

import blsflow
from blsflow._execution import batch_size, trial_queue, window
from blsflow._store.location import Location
from blsflow._store.writer import open_writer
from blsflow._study.precision import CLOSE_LOOKS, Precision
from blsflow._study.settings import STANDARD_VARIABLES
from blsflow._study.study import checked_study
from blsflow._study.work import Records


def noisy(trial):
    rare = {"late": 1.0} if trial.number > 400 else {}
    return {"draw": trial.rng.normal()} | rare


@pytest.mark.slow
def test_trials_computed_ahead_of_the_last_look_leave_no_trace(run, monkeypatch):
    asked = {"of": "draw_mean", "within": 0.13, "rule": "calibrated"}
    sweep = {"degree": 1, "method": ["owls", "sls"]}
    study = blsflow.Study(
        inputs={"low": 0, "high": 1}, sweep=sweep, trials=3000, record=[noisy], precision=asked
    )
    monkeypatch.setattr(trial_queue, "_MAX_PROJECTION", 0)
    plain, received, real = run(study, "plain.zarr"), [], trial_queue.TrialQueue.receive
    monkeypatch.setattr(trial_queue, "_MAX_PROJECTION", 99)
    monkeypatch.setattr(Precision, "needed", lambda *_: 3000)
    monkeypatch.setattr(
        trial_queue.TrialQueue,
        "receive",
        lambda self, each: (received.append(each), real(self, each)),
    )
    assert_same_values(run(study), plain)
    done = (plain.status == 1).sum("trial").values
    assert set(done) <= set(CLOSE_LOOKS)
    assert sum(len(each.trials) for each in received) > done.sum()


def test_a_cell_whose_every_trial_came_before_its_looks_still_stops(monkeypatch):
    monkeypatch.setattr(trial_queue, "_MAX_PROJECTION", 99)
    monkeypatch.setattr(Precision, "needed", lambda *_: 400)
    asked, sweep = {"of": "z_mean", "within": 1, "rule": "calibrated"}, {"degree": 1}
    study = checked_study(blsflow.Study(function="runge", sweep=sweep, trials=400, precision=asked))

    def done(trials):
        columns = dict.fromkeys(STANDARD_VARIABLES, np.cos(trials))
        return Records(0, trials, np.zeros(len(trials), bool), columns, [], 1.0, {})

    with open_writer(Location("out.zarr"), study) as writer:
        queue = trial_queue.TrialQueue(study, writer, writer.status()[0])
        queue.receive(done(queue.take(999)[0]))
        rest = queue.take(999)[0]
        queue.receive(done(rest[1:]))
        queue.receive(done(rest[:1]))
    stored = np.concatenate([each.trials for each in queue.unwritten])
    assert (rest[-1], sorted(stored)) == (399, list(range(min(k for k in CLOSE_LOOKS if k >= 200))))


@pytest.mark.slow
def test_workers_go_on_while_a_write_hangs(run, monkeypatch):
    calls, real, is_first = Path("calls").resolve(), trial_queue.TrialQueue.write, threading.Lock()
    model = write_model(f"open({str(calls)!r}, 'a').write('x')\ntime.sleep(0.01)\nreturn x[:, 0]")

    def write(self, batches):
        if is_first.acquire(blocking=False):
            wait_until(lambda: len(calls.read_text()) == 160, 50)
        return real(self, batches)

    monkeypatch.setattr(trial_queue.TrialQueue, "write", write)
    assert (run(write_study(function=model, problem="n_test = 0", trials=40)).status == 1).all()


@pytest.mark.slow
def test_a_slow_trial_ends_a_long_batch_so_that_no_later_one_is_taken_for_it(run, monkeypatch):
    settings = {"degree": 2, "method": "'owls'", "trials": 80, "problem": "n_test = 0"}
    study = blsflow.Study.from_file(write_study(**settings))
    first = blsflow.replay(study, 40).design.points[0, 0]
    model = write_model(f"time.sleep(5 * (x[0, 0] == {first}))\nreturn x[:, 0]")
    monkeypatch.setattr(batch_size.BatchSizer, "seconds", lambda *_: 60.0)
    reports, real = [], window.Retries.after_report

    def after_report(self, job, report):
        reports.append(job.units[: sum(each.attempts for each in report.results)].tolist())
        real(self, job, report)

    monkeypatch.setattr(window.Retries, "after_report", after_report)
    assert (run(write_study(function=model, **settings)).status == 1).all()
    assert [each[-1] for each in reports if 40 in each] == [40]


@pytest.mark.parametrize("threads", [2, 400, 1000, 10_000])
def test_in_a_simulated_run_tasks_are_few_and_threads_end_together(threads):
    """Each task goes to the thread that is free first."""
    sizer, unsent, ends, tasks = (
        batch_size.BatchSizer(walltime=None),
        3600.0 * threads,
        np.zeros(threads),
        0,
    )
    while unsent > 0:
        for thread in np.argsort(ends)[: -(-threads // 10)]:
            seconds = min(max(sizer.seconds(threads, unsent), 1), unsent)
            ends[thread], unsent, tasks = ends[thread] + seconds, unsent - seconds, tasks + 1
    assert ends.mean() / ends.max() > 0.98
    assert tasks * sizer.task_cost / ends.max() < 0.3
    assert batch_size.BatchSizer(walltime=300).seconds(threads, 1e9) <= 30


def test_a_dearer_task_makes_longer_batches(monkeypatch):
    monkeypatch.setattr(batch_size, "_SAMPLE_SECONDS", 0)
    clock = iter([0.0, 1.0, 1.0])
    monkeypatch.setattr(time, "process_time", lambda: next(clock, 1.0))
    sizer = batch_size.BatchSizer(walltime=None)
    sizer.count(200)
    assert sizer.seconds(400, 1e9) == pytest.approx(400 * 0.01 / 0.1)
