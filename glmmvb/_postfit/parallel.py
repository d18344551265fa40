"""Spread fits over joblib's workers. This imports neither pandas nor statsmodels."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from .._progress import Progress, hidden
from .._util import Array, optional

_Job = TypeVar("_Job")
_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")
_BATCHES = 100  # enough for a smooth progress bar, and few enough to cost little


def run_in_parallel(
    work: Callable[[_Job, _Task], _Outcome],
    job: _Job,
    tasks: Sequence[_Task],
    n_jobs: int | None,
    progress: Progress,
) -> list[_Outcome]:
    """Return ``work(job, task)`` for each task, in order."""
    joblib = optional("joblib", "parallel")
    cloudpickle = optional("cloudpickle", "parallel")
    # As one array, the data is memory-mapped once by joblib, and scattered once by Dask.
    payload = np.frombuffer(cloudpickle.dumps((work, job)), dtype=np.uint8)
    size = max(1, len(tasks) // _BATCHES)
    batches = (
        joblib.delayed(_run_batch)(payload, tasks[i : i + size]) for i in range(0, len(tasks), size)
    )
    outcomes: list[_Outcome] = []
    with progress:
        backend = joblib.parallel.get_active_backend()[0]
        streaming = "generator" if backend.supports_return_generator else "list"
        workers = joblib.Parallel(n_jobs, max_nbytes=0, batch_size=1, return_as=streaming)
        for batch in workers(batches):
            outcomes += batch
            progress.advance(len(batch))
    return outcomes


def _run_batch(payload: Array, tasks: Sequence[Any]) -> list[Any]:
    work, job = pickle.loads(payload.data)
    with _one_thread(), hidden():
        return [work(job, task) for task in tasks]


@cache
def _controller() -> Any:
    return optional("threadpoolctl", "parallel").ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which also makes its rounding the same on every backend."""
    # The limit is global, so of several threads in one worker the last must lift it.
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if limit is not None:
                limit.restore_original_limits()
