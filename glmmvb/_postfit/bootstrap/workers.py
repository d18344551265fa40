"""Spread the replicates of a bootstrap over joblib's workers."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._util import optional
from .replicate import Job, Replicate, run_batch


def run_replicates(
    job: Job, n_boot: int, seed: Any, n_jobs: int | None, progress: bool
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
    with ExitStack() as stack:
        bar = None
        if progress:
            bar = stack.enter_context(
                optional("tqdm.auto", "progress").tqdm(total=n_boot, desc="Bootstrap")
            )
        backend = joblib.parallel.get_active_backend()[0]
        streaming = "generator" if backend.supports_return_generator else "list"
        for batch in joblib.Parallel(n_jobs, max_nbytes=0, batch_size=1, return_as=streaming)(
            tasks
        ):
            outcomes += batch
            if bar is not None:
                bar.update(len(batch))
    return outcomes
