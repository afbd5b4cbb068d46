"""Runs independent tasks on an executor, so that no task's failure costs another's result."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import cloudpickle
import joblib
import numpy as np
from rich import progress
from threadpoolctl import threadpool_limits

from pymc_pgas.analysis.fits.results import RandomSeed, check_count

INTERRUPTED = "interrupted"
# How many tasks wait at a time on an executor whose size is unknown.
_QUEUE = 1024
# A process pool on Windows can wait on no more workers than this.
_MOST_ON_WINDOWS = 61
# PyTensor's compiler and Python's warning filters are not safe to share among threads.
_ONE_AT_A_TIME = threading.RLock()


class Outcome(NamedTuple):
    """A task's value, or else why there is none; and what it warned of."""

    value: Any = None
    error: str = ""
    warning: str = ""


def root_seed(random_seed: RandomSeed) -> int:
    return int(np.random.default_rng(random_seed).integers(2**63))


def task_seed(root: int, label: Any) -> np.random.SeedSequence:
    """A seed that depends on a task's label, and so not on the other tasks or their order."""
    return np.random.SeedSequence([root, int.from_bytes(sha256(str(label).encode()).digest()[:8])])


def run_tasks(
    function: Callable,
    tasks: Sequence[tuple],
    *,
    executor: Any,
    cores: int | None,
    progressbar: bool,
    title: str,
) -> list[Outcome]:
    """Call the function with each task's arguments. An interrupt returns what is finished."""
    if executor is not None and cores is not None:
        raise ValueError("Give `executor` or `cores`, not both: an executor has its own workers.")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, futures.Executor):
        raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
    cores = min(_pool_size(cores), len(tasks))

    def pack(index: int) -> bytes:
        # Plain pickle cannot send a lambda, or a function from a notebook.
        return cloudpickle.dumps((function, tasks[index]))

    finished: Iterator[tuple[int, Outcome]]
    if executor is not None:
        finished = _on_executor(executor, pack, deque(range(len(tasks))), _QUEUE)
    elif cores > 1:
        finished = _on_processes(pack, len(tasks), cores)
    else:
        finished = ((index, _attempt(function, task)) for index, task in enumerate(tasks))

    outcomes = [Outcome(error=INTERRUPTED)] * len(tasks)
    with _progress(title, len(tasks), progressbar) as advance:
        try:
            for index, outcome in finished:
                outcomes[index] = outcome
                advance()
        except KeyboardInterrupt:
            pass
        finally:
            finished.close()  # type: ignore[attr-defined]
    return outcomes


def report(labels: Sequence[Any], outcomes: Sequence[Outcome], what: str) -> None:
    """Tell the user of the tasks' errors and warnings, by name."""
    for field, verb in (("error", "have no result"), ("warning", "gave warnings")):
        pairs = zip(labels, outcomes, strict=True)
        lines = [f"  {label}: {text}" for label, o in pairs if (text := getattr(o, field))]
        if lines:
            more = [f"  and {len(lines) - 10} more"] if len(lines) > 10 else []
            head = f"{len(lines)} of {len(labels)} {what} {verb}; see the coordinate {field!r}."
            message = "\n".join([head, *lines[:10], *more])
            try:
                warnings.warn(message, stacklevel=3)
            except UserWarning:
                # Even where warnings are errors, the finished work must reach its owner.
                logging.getLogger("pymc").warning(message)


def _pool_size(cores: int | None) -> int:
    cores = joblib.cpu_count() if cores is None else check_count("cores", cores)
    return min(cores, _MOST_ON_WINDOWS) if sys.platform == "win32" else cores


@contextmanager
def _progress(title: str, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    # No refresh thread and no redirected output, for a forked worker to inherit.
    with progress.Progress(
        *columns,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not shown,
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.update(task, advance=1, refresh=True)


def _attempt(function: Callable, arguments: tuple) -> Outcome:
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught, _quiet_pymc() as logged:
        warnings.resetwarnings()
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Data in .* contains missing values")
        try:
            with threadpool_limits(1):
                value, error = function(*arguments), ""
        except Exception as problem:
            value, error = None, _describe(problem)
    messages = dict.fromkeys([str(warning.message) for warning in caught] + logged)
    return Outcome(value, error, " ".join(messages))


@contextmanager
def _quiet_pymc() -> Iterator[list[str]]:
    """Collect PyMC's logged warnings, and drop its account of each run."""
    logger, messages = logging.getLogger("pymc"), []

    class Collect(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Collect(logging.WARNING)], False
    try:
        yield messages
    finally:
        logger.handlers, logger.propagate = before


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _work(packed: bytes) -> bytes:
    """Bytes both ways: an executor that cannot unpickle a result may break, or wait for ever."""
    return cloudpickle.dumps(_attempt(*cloudpickle.loads(packed)))


def _outcome(future: futures.Future) -> Outcome:
    try:
        return cloudpickle.loads(future.result())
    except Exception as problem:
        return Outcome(error=_describe(problem))


def _submit(executor: futures.Executor, pack: Callable[[], bytes], first: bool) -> futures.Future:
    try:
        return executor.submit(_work, pack())
    except Exception as problem:
        # Nothing is lost yet. And this is how Python stops a worker that runs an unguarded script.
        if first and not isinstance(problem, futures.BrokenExecutor):
            raise
        failed: futures.Future = futures.Future()
        failed.set_exception(problem)
        return failed


def _on_executor(
    executor: futures.Executor,
    pack: Callable[[int], bytes],
    waiting: deque[int],
    at_once: int,
    lost: list[int] | None = None,
) -> Iterator[tuple[int, Outcome]]:
    """Run the waiting tasks. Given `lost`, stop if the executor breaks and list its tasks there."""
    running: dict[futures.Future, int] = {}
    try:
        while running or (waiting and not lost):
            while waiting and not lost and len(running) < at_once:
                index = waiting.popleft()
                running[_submit(executor, partial(pack, index), first=index == 0)] = index
            futures.wait(running, timeout=1, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                index = running.pop(future)
                problem = None if future.cancelled() else future.exception()
                if lost is not None and isinstance(problem, futures.BrokenExecutor):
                    lost.append(index)
                else:
                    yield index, _outcome(future)
    finally:
        for future in running:
            future.cancel()


def _on_processes(
    pack: Callable[[int], bytes], count: int, cores: int
) -> Iterator[tuple[int, Outcome]]:
    waiting = deque(range(count))
    while waiting:
        lost: list[int] = []
        with _pool(cores) as pool:
            yield from _on_executor(pool, pack, waiting, 2 * cores, lost)
        # A dead worker breaks the pool. Alone, only the task that killed it can do so again.
        for index in lost:
            with _pool(1) as pool:
                yield from _on_executor(pool, pack, deque([index]), 1)


@contextmanager
def _pool(cores: int) -> Iterator[futures.Executor]:
    started = multiprocessing.SimpleQueue()  # type: ignore[var-annotated]
    pool = futures.ProcessPoolExecutor(cores, initializer=_start_worker, initargs=(started,))
    try:
        yield pool
    except BaseException:
        # Do not make the user wait for fits whose results nobody will collect.
        workers = {child.pid: child for child in multiprocessing.active_children()}
        while not started.empty():
            with suppress(KeyError):
                workers[started.get()].terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        started.close()


def _start_worker(started: Any) -> None:
    # A fork copies the lock, but not another thread that may hold it.
    global _ONE_AT_A_TIME
    _ONE_AT_A_TIME = threading.RLock()
    # Ctrl-C reaches every process of a terminal, and it is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    started.put(os.getpid())
