"""Average over the models of several imputations: the posterior is the mixture of theirs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._design.design import Design
from ..._fit.estimates import Estimates
from ..._fit.imputed_estimates import pool_estimates
from ..._fit.imputed_fits import with_common_columns
from ..._fit.options import Options
from ..._progress import counted, hidden
from ..._util import mean_of
from .averaging import Averaged, average_design

_LEAST_SHARE = 1 / 4  # of the draws, that each chain takes; a shorter one would stay near its start


def average_designs(
    designs: Sequence[Design],
    options: Options,
    fit: Estimates,
    seed: Any,
    draws: int,
    new_groups: bool,
) -> Averaged:
    """Do what `average_design` does, for one design or for those of all imputations."""
    if len(designs) == 1:
        return average_design(designs[0], options, fit, seed, draws, new_groups)
    rng, each = np.random.default_rng(seed), []
    draws = math.ceil(draws * max(_LEAST_SHARE, 1 / len(designs)))
    for design in counted("Averaging", with_common_columns(designs, options)[0]):
        with hidden():
            each.append(average_design(design, options, fit, rng, draws, new_groups))
    pool = np.unique(np.concatenate([own.pool for own in each]))
    inside, correlation = [], np.zeros((len(pool), len(pool)))
    for own in each:
        places = np.searchsorted(pool, own.pool)
        inside.append(np.zeros((len(own.inside), len(pool)), dtype=bool))
        inside[-1][:, places], correlation[np.ix_(places, places)] = own.inside, own.correlation
    # The imputations take the place of the batches, so the Monte Carlo errors include their noise.
    params = [own.estimates.posterior.coefficients for own in each]
    estimates = pool_estimates([own.estimates for own in each], options.family)
    return each[0]._replace(
        estimates=replace(
            estimates, uncertainty=replace(estimates.uncertainty, df=None, rubin=None)
        ),
        chances=np.array([own.chances.mean(axis=0) for own in each]),
        errors=np.std(params, axis=0, ddof=1) / np.sqrt(len(each)),
        pool=pool,
        inside=np.vstack(inside),
        correlation=correlation,
        new_groups=mean_of([own.new_groups for own in each]),
    )
