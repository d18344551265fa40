"""Spread the replicates of a bootstrap over joblib's workers."""

from typing import Any

import numpy as np

from ..._progress import Progress
from ..._util import optional
from .replicate import Job, Replicate, run_batch


def run_replicates(
    job: Job, n_boot: int, seed: Any, n_jobs: int | None, progress: bool | None
) -> list[Replicate | str]:
    """Return each replicate, or the reason why it failed."""
    joblib, cloudpickle = optional("joblib", "parallel"), optional("cloudpickle", "parallel")
    # As one array, the data is memory-mapped once by joblib, and scattered once by Dask.
    payload = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8)
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**32, size=4)).spawn(
        n_boot
    )
    size = max(1, n_boot // 100)
    tasks = (
        joblib.delayed(run_batch)(payload, seeds[i : i + size]) for i in range(0, n_boot, size)
    )

    outcomes: list[Replicate | str] = []
    with Progress("Bootstrap", n_boot, progress) as bar:
        backend = joblib.parallel.get_active_backend()[0]
        streaming = "generator" if backend.supports_return_generator else "list"
        for batch in joblib.Parallel(n_jobs, max_nbytes=0, batch_size=1, return_as=streaming)(
            tasks
        ):
            outcomes += batch
            bar.advance(len(batch))
    return outcomes
