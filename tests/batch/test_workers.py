import os
import signal
import sys
import threading
import time
import warnings
from concurrent import futures

import pytest

from pymc_pgas.batch import workers

TASKS = [(number,) for number in range(6)]


def run(function, executor=None, cores=None, progressbar=False):
    options = {"executor": executor, "cores": cores, "progressbar": progressbar}
    return workers.run_tasks(function, TASKS, title="Testing", **options)


@pytest.mark.parametrize("cores", [1, 2])
def test_errors_and_warnings_stay_with_their_tasks(cores, capsys):
    def reciprocal(number):
        if number == 2:
            warnings.warn("even", stacklevel=1)
        return 1 / number

    outcomes = run(reciprocal, cores=cores, progressbar=True)
    assert outcomes[0].error.startswith("ZeroDivisionError")
    assert [outcome.value for outcome in outcomes[1:]] == [1 / n for n in range(1, 6)]
    assert [outcome.warning for outcome in outcomes] == ["", "", "even", "", "", ""]
    assert "6/6" in capsys.readouterr().out


def test_a_task_that_kills_its_process_costs_no_other():
    outcomes = run(lambda number: os._exit(1) if number == 1 else number, cores=2)
    assert [outcome.value for outcome in outcomes] == [0, None, 2, 3, 4, 5]
    assert outcomes[1].error.startswith("BrokenProcessPool")


@pytest.mark.timeout(120)
def test_an_interrupt_keeps_what_is_finished_and_ends_the_workers(monkeypatch):
    wait, finished = futures.wait, []

    def interrupt_after_two(running, **options):
        if len(finished) >= 2:
            signal.raise_signal(signal.SIGINT)
        finished.extend(wait(running, **options).done)
        time.sleep(0.05)
        finished.extend(f for f in running if f.done() and f not in finished)

    monkeypatch.setattr(futures, "wait", interrupt_after_two)
    outcomes = run(lambda number: os.getpid() if number < 2 else time.sleep(600), cores=2)
    assert [outcome.error for outcome in outcomes] == ["", ""] + [workers.INTERRUPTED] * 4
    with pytest.raises(ProcessLookupError):
        os.kill(outcomes[0].value, 0)


def test_an_executor_that_is_shut_down_is_reported():
    with futures.ThreadPoolExecutor(2) as executor:
        assert [outcome.value for outcome in run(abs, executor)] == list(range(6))
    with pytest.raises(RuntimeError, match="shutdown"):
        run(abs, executor)
    with pytest.raises(TypeError, match="must be a concurrent"):
        run(abs, "dask")


def test_a_result_that_cannot_be_read_costs_no_other():
    class Unreadable:
        def __reduce__(self):
            return int, ("no number",)

    outcomes = run(lambda number: Unreadable() if number == 1 else number, cores=2)
    assert [outcome.value for outcome in outcomes] == [0, None, 2, 3, 4, 5]
    assert "no number" in outcomes[1].error


@pytest.mark.parametrize("platform, sizes", [("win32", [61, 61, 8]), ("linux", [128, 70, 8])])
def test_windows_gets_no_more_workers_than_it_allows(platform, sizes, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(workers.joblib, "cpu_count", lambda: 128)
        patch.setattr(sys, "platform", platform)
        found = [workers._pool_size(cores) for cores in (None, 70, 8)]
    assert found == sizes


@pytest.mark.timeout(120)
def test_a_pool_works_while_another_thread_is_in_a_task():
    inside, done = threading.Event(), threading.Event()
    other = threading.Thread(target=run, args=(lambda _: inside.set() or done.wait(), None, 1))
    other.start()
    try:
        inside.wait()
        assert [outcome.value for outcome in run(abs, cores=2)] == list(range(6))
    finally:
        done.set()
        other.join()
