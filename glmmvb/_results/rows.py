"""Fitted values, residuals and simulation for the training rows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._inference.simulation import draw_predictor
from .._util import Array

if TYPE_CHECKING:
    from .results import BayesAdaptiveLassoGLMMResults as Results


def _predictor(results: "Results") -> Array:
    results.model._design  # noqa: B018 (raises if the rows were removed)
    assert results._estimates.predictor is not None
    return results._estimates.predictor


def fitted(results: "Results") -> pd.Series:
    mean = results.model.family.mean(_predictor(results))
    return pd.Series(mean, results.model._labels.index, copy=True)


def pearson(results: "Results") -> pd.Series:
    design, mean = results.model._design, fitted(results)
    variance = results.model.family.variance(mean.to_numpy(), results.posterior.dispersion.value)
    return (design.y - mean) * np.sqrt(design.trials * results.scale / np.maximum(variance, 1e-300))


def deviance(results: "Results") -> pd.Series:
    design, family = results.model._design, results.model.family
    dispersion = results.posterior.dispersion.value
    value = family.log_density(design.y, _predictor(results), dispersion)[0]
    gap = np.maximum(family.saturated(design.y, dispersion) - value, 0)
    return np.sign(design.y - fitted(results)) * np.sqrt(2 * design.trials * results.scale * gap)


def quantile(results: "Results", seed: int) -> Array:
    """Return randomized quantile residuals, which are uniform if the model holds.

    They are taken at a draw of the random effects from q(b). Its mean follows the data,
    and would make them too small.
    """
    rng, design, family = np.random.default_rng(seed), results.model._design, results.model.family
    posterior, uncertainty = results.posterior, results._estimates.uncertainty
    if uncertainty.posterior is None:
        values, vectors = np.linalg.eigh(posterior.effects.cov[0])
        noise = np.sqrt(values.clip(0)) * rng.standard_normal(values.shape)
        errors = [np.einsum("muv,mv->mu", vectors, noise)]
    else:
        thin, dense = uncertainty.posterior_root()
        draw = thin @ rng.standard_normal(len(dense)) + dense @ rng.standard_normal(dense.shape[1])
        parts = np.split(draw, np.cumsum([mean.size for mean in posterior.effects.mean])[:-1])
        errors = [
            p.reshape(-1, len(root)) @ root.T for p, root in zip(parts, posterior.precision.roots)
        ]
    eta = _predictor(results)
    for grouping, error in zip(design.groupings, errors):
        eta = eta + np.einsum("nu,nu->n", grouping.exog, error[grouping.codes])
    below, through = family.cdf(
        design.y, family.mean(eta), design.trials, posterior.dispersion.value
    )
    return below + (through - below) * rng.random(len(below))


def simulate(results: "Results", n_sim: int | None, conditional: bool, seed: Any) -> Any:
    if n_sim is not None and n_sim < 1:
        raise ValueError(f"n_sim must be 1 or more, not {n_sim}.")
    rng, design, family = np.random.default_rng(seed), results.model._design, results.model.family
    posterior, draws = results.posterior, []
    for _ in range(n_sim or 1):
        eta = (
            _predictor(results)
            if conditional
            else draw_predictor(rng, design, posterior.coefficients, posterior.precision.roots)
        )
        y = family.sample(rng, family.mean(eta), design.trials, posterior.dispersion.value)
        draws.append(np.round(y * design.trials) if family._trials else y)
    table = pd.DataFrame(np.column_stack(draws), results.model._labels.index)
    return table if n_sim else table[0].rename(results.model._labels.response)
