"""The random effects of a fit, with their names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design.design import kept_effects
from .._io.pandas_records import RecordedWithPandas
from .fit import Fit


@dataclass(frozen=True)
class RandomTerm(RecordedWithPandas):
    """The random effects of one grouping factor.

    Attributes
    ----------
    cov : DataFrame
        Their covariance matrix in the population.
    mean, sd : DataFrame
        The posterior mean and standard deviation of each group's effects.
    """

    cov: pd.DataFrame
    mean: pd.DataFrame
    sd: pd.DataFrame


def selected_slopes(fit: Fit) -> dict[str, list[str]]:
    """Return the names of the random slopes in the model, for each grouping factor."""
    labels = fit.labels
    return {
        factor: [name for name in names if name != intercept]
        for factor, names, intercept in zip(labels.factors, labels.effects, _intercepts(fit))
        if names
    }


def _intercepts(fit: Fit) -> list[str]:
    """Name each factor's random intercept. From arrays, it may have any name."""
    labels = fit.candidates.labels
    if not labels.slopes:
        return ["const" if "Intercept" not in own else "Intercept" for own in labels.effects]
    none = np.zeros(len(labels.slopes), dtype=bool)
    left = kept_effects(list(map(len, labels.effects)), labels.slopes, none)
    return [names[own[0]] if names else "" for names, own in zip(labels.effects, left)]


def random_terms(fit: Fit) -> dict[str, RandomTerm]:
    """Return each grouping factor's covariance, and the posterior of its effects."""
    labels, effects, terms = fit.labels, fit.posterior.effects, {}
    for f, cov in enumerate(fit.posterior.precision.cov):
        if not cov.size:  # the groups of a series
            continue
        names, index = (
            list(labels.effects[f]),
            labels.levels[f].labels().rename(labels.factors[f]),
        )
        sd = np.sqrt(np.diagonal(effects.cov[f], axis1=1, axis2=2).clip(0))
        terms[labels.factors[f]] = RandomTerm(
            pd.DataFrame(cov, names, names),
            pd.DataFrame(effects.mean[f], index, names, copy=True),
            pd.DataFrame(sd, index, names),
        )
    return terms
