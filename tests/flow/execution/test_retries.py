"""The one policy for work that comes back without a result."""

import pickle
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from harness import LOOPBACK, write_model, write_study
from hypothesis import given
from hypothesis import strategies as st

import blscore
import blsflow
from blsflow._execution import batch_size
from blsflow._execution.jobs import Job, Retries, StragglerMonitor, WorkSource
from blsflow._runner.link import Ending, ResultBatch, Stop
from blsflow._runner.task import Notice, TaskReport


class Counting(WorkSource):
    def __init__(self):
        self.settled, self.failed = Counter(), {}

    def work(self, units):
        return []

    def receive(self, packed):
        self.settled.update(packed)

    def fail(self, unit, message):
        self.settled[unit] += 1
        self.failed[unit] = message

    def usual_seconds(self, unit):
        return 40


def results(units):
    return ResultBatch(len(units), pickle.dumps(units.tolist()))


@given(st.integers(1, 60), st.randoms(use_true_random=False))
def test_each_unit_is_settled_once_whatever_happens(count, random):
    source, retries, faults = Counting(), Retries(walltime=70), 100
    retries.waiting.append(Job(source, np.arange(count)))
    while retries.waiting:
        job, faults = retries.waiting.popleft(), faults - 1
        fate = (
            random.choice(["whole", "early", "cut", "death", "overdue"]) if faults > 0 else "whole"
        )
        position = random.randrange(len(job.units))
        before = [results(job.units[:position])] if position else []
        if fate == "whole":
            retries.after_report(job, TaskReport([results(job.units)], None))
        elif fate == "early":
            retries.after_report(job, TaskReport(before, None))
        elif fate == "cut":
            ending = Ending(position, random.choice(list(Stop)), "cut")
            retries.after_report(job, TaskReport(random.choice([before, []]), ending))
        elif fate == "death":
            notice = Notice("task", "worker", position, 66, random.choice([0, 500]), True)
            retries.after_death(job, random.choice([notice, None]))
        else:
            retries.move_all_but(job, position)
            last = random.choice([[results(job.units[[position]])], []])
            retries.after_report(job, TaskReport(before + last, None))
    assert source.settled == Counter(range(count))


@pytest.mark.parametrize(
    ("seconds", "worker_age", "is_first", "deaths"),
    [(66, 4, True, 3), (66, 4, False, 3), (5, 4, True, 9), (25, 45, False, None)],
)
def test_only_a_death_in_a_fresh_job_counts(seconds, worker_age, is_first, deaths):
    source, retries, count = Counting(), Retries(walltime=70), 0
    retries.waiting.append(Job(source, np.array([7])))
    while retries.waiting and count < 100:
        notice, count = Notice("task", "worker", 0, seconds, worker_age, is_first), count + 1
        retries.after_death(retries.waiting.popleft(), notice)
    assert (count, "walltime" in source.failed.get(7, "")) == (deaths or 100, bool(deaths))


def test_a_slow_start_neither_hides_a_trial_that_is_too_long_nor_goes_unsaid():
    source, retries = Counting(), Retries(walltime=110)
    retries.waiting.append(Job(source, np.array([7])))
    for _ in range(3):
        notice = Notice("task", "worker", 0, 45, worker_age=40, is_first=True, job_age=65)
        retries.after_death(retries.waiting.popleft(), notice, was_waiting=True)
    assert source.failed[7].endswith("The last job lasted 110 s, and needed 65 s to start")


def test_an_overdue_run_is_named_at_once_and_whenever_its_wait_has_doubled(capsys):
    monitor = StragglerMonitor(timeout=None)
    assert not monitor.is_overdue("first", 1e6, usual=0)
    answers = [monitor.is_overdue("run", seconds, usual=2) for seconds in (19, 20, 39, 40)]
    assert answers == [False, True, True, True]
    assert capsys.readouterr().err.splitlines() == [
        f"run is overdue: it has run for {seconds} s, where 2 s is usual. To end such runs, set "
        "timeout."
        for seconds in (20, 40)
    ]


def counted(fault):
    """A model's lines, which count its tries in a file, and then meet the fault."""
    return f"open({str(Path('tries').resolve())!r}, 'a').write('x'); {fault}"


@pytest.mark.parametrize(
    ("fault", "words", "tries"),
    [
        ("import ctypes; ctypes.string_at(0)", "signal 11", 2),
        ("raise MemoryError", "MemoryError", 2),
        ("raise OSError", "OSError", 1),
        ("raise GeneratorExit", "GeneratorExit", 1),
        ("raise KeyboardInterrupt", "the code crashed", 2),
        pytest.param("os.kill(os.getpid(), 9)", "signal 9", 3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "kind", ["study", pytest.param("search", marks=pytest.mark.slow), "evaluate"]
)
def test_every_kind_of_work_gets_the_same_tries(
    kind, fault, words, tries, run, client, monkeypatch
):
    if kind == "evaluate":
        with pytest.warns(blscore.BlsWarning, match=words):
            blsflow.evaluate(write_model(counted(fault)), [0], client=client)
    else:
        fields = {"function": write_model(counted(fault))}
        if kind == "search":
            monkeypatch.setattr(batch_size, "BATCH_SECONDS", 2e-3)
            basis = write_model(
                "import inspect\n"
                "callers = [each.frame.f_locals.get('self') for each in inspect.stack(0)]\n"
                "if any(type(c).__name__ == 'SearchWork' and not c.start for c in callers):\n"
                f"    {counted(fault)}\nreturn np.cos(x * [0, 1, 2])"
            )
            fields = {"function": None, "problem": f"basis = '{basis}'"}
        with pytest.warns(blscore.BlsWarning, match=words):
            run(write_study(degree=2, method="'bls'", trials=1, **fields))
    assert Path("tries").read_text() == "x" * tries


@pytest.mark.slow
@pytest.mark.parametrize("allowed_failures", [0, 3])
def test_a_run_whose_worker_dies_is_repeated(allowed_failures):
    kill = "import psutil; psutil.Process().parent().parent().kill(); time.sleep(60)"
    flag = str(Path("tries").resolve())
    model = write_model(
        f"if x[0, 0] == 1 and not os.path.exists({flag!r}): {counted(kill)}\nreturn x[:, 0]"
    )
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        Client(n_workers=1, threads_per_worker=2, **LOOPBACK),
    ):
        assert blsflow.evaluate(model, [0, 1, 2, 3]).tolist() == [0, 1, 2, 3]
    assert Path("tries").exists()
