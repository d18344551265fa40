"""What a bootstrap worker runs. It imports neither pandas nor statsmodels, so it starts fast."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._design.design import Design
from .._fit import estimates
from .._fit.diagnostics import verdict
from .._fit.fitting import fit_design
from .._fit.methods import Options
from .._util import Array, optional
from ..families._density import Density
from . import simulation


class Job(NamedTuple):
    """What every replicate needs."""

    design: Design
    options: Options
    support: Array | None  # the columns of an unpenalized fit
    refit: bool
    clusters: Array | None  # to resample; None draws from the fitted model below
    params: Array
    roots: tuple[Array, ...]
    density: Density


class Replicate(NamedTuple):
    """The non-zero coefficients and the variance components of one fit."""

    columns: Array
    values: Array
    roots: tuple[Array, ...]
    family_params: dict[str, float]


def run(payload: Array, seeds: list[np.random.SeedSequence]) -> list[Replicate | str]:
    """Return a replicate for each seed, or the reason why it failed."""
    job = pickle.loads(payload.data)
    with _one_thread():
        return [_replicate(job, seed) for seed in seeds]


def _replicate(job: Job, seed: np.random.SeedSequence) -> Replicate | str:
    rng, options = np.random.default_rng(seed), job.options
    if job.clusters is None:
        design = simulation.redraw(rng, job.design, job.density, job.params, job.roots)
    else:
        design = simulation.resample(rng, job.design, job.clusters)
    if design.y.min() == design.y.max():
        return "the response is constant"
    try:
        fitted = fit_design(design, options, job.support)
        if job.refit and verdict(fitted) == "converged":
            fitted = fit_design(design, options, estimates.coefficients(fitted.run.state)[1])
    except Exception as error:  # one bad replicate must not lose the others
        return f"{type(error).__name__}: {error}"
    if verdict(fitted) != "converged":
        return f"not converged ({verdict(fitted)})"
    state = fitted.run.state
    params = estimates.coefficients(state)[0]
    roots = estimates.covariance_roots(state)
    return Replicate(np.flatnonzero(params), params[params != 0], roots, state.density.named())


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
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
