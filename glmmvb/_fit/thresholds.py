"""Fit a model whose thresholds stand for the intercept as one that has an intercept.

Centering, the search and the design effects all count on a constant column. So the fit gets one,
after the user's columns, and holds the first threshold at 0. The results see neither.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from .._design.design import Design, Term
from .._numerics.linear_algebra import times
from .._util import Array
from ..families._base import traits
from ..families._density import Density
from ..families._ordinal import FirstThresholdFixed, Ordinal
from ..updaters._factors import point_mass
from .estimates import Estimates
from .options import Options

_NAME = "(thresholds)"


class Parameterization:
    """The `design` and `options` as they are fitted, and the maps to and from the user's
    parameters.

    This base class changes nothing.
    """

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options = design, options

    def support(self, columns: Array | None) -> Array | None:
        """Return the columns of an unpenalized fit."""
        return columns

    def start(self, params: Array | None) -> Array | None:
        """Return the coefficients to start from."""
        return params

    def to_internal(self, estimates: Estimates) -> Estimates:
        """Return a fit that further ones can start from. Its errors do not follow."""
        return estimates

    def to_user(self, estimates: Estimates) -> Estimates:
        """Return a fit as the results keep it."""
        return estimates

    def reported(self, params: Array, density: Density) -> tuple[Array, Density]:
        """Return the coefficients and the density as the user knows them."""
        return params, density


class _Thresholds(Parameterization):
    def __init__(self, design: Design, options: Options) -> None:
        self.family = cast(Ordinal, options.family)
        if len(np.unique(design.y)) < len(self.family.scores):
            raise ValueError("A level of the response has no rows.")
        self.width, ones = len(design.names), np.ones((len(design.y), 1), dtype=design.exog.dtype)
        if sparse.issparse(design.exog):
            exog = sparse.csc_array(sparse.hstack([design.exog, ones]))
        else:
            exog = np.hstack([design.exog, ones])
        self.options = replace(options, family=FirstThresholdFixed(self.family))
        self.design = replace(
            design,
            exog=exog,
            names=(*design.names, _NAME),
            terms=(*design.terms, Term(_NAME, (self.width,))),
            unpenalized=(*design.unpenalized, self.width),
            constant=np.append(design.constant, 1.0),
        )

    def support(self, columns: Array | None) -> Array | None:
        return None if columns is None else np.append(self.width, columns).astype(int)

    def start(self, params: Array | None) -> Array | None:
        if params is None:
            return None
        level = self.family.threshold[0] + np.mean(times(self.design.exog, np.append(params, 0.0)))
        return np.append(params, -level)

    def to_internal(self, estimates: Estimates) -> Estimates:
        family = cast(Ordinal, estimates.density(self.family).family)
        first = family.threshold[0]
        posterior = estimates.posterior._replace(
            coefficients=np.append(estimates.posterior.coefficients, -first),
            dispersion=point_mass(Density(FirstThresholdFixed(family))),
        )
        predictor = None if estimates.predictor is None else estimates.predictor - first
        support = np.append(estimates.support, self.width)
        return replace(estimates, posterior=posterior, support=support, predictor=predictor)

    def reported(self, params: Array, density: Density) -> tuple[Array, Density]:
        threshold = np.cumsum(np.append(-params[-1], density.values.get("gap", [])))
        return params[:-1], Density(self.family, 1.0, {"threshold": threshold})

    def to_user(self, estimates: Estimates) -> Estimates:
        posterior, errors, evidence = estimates.posterior, estimates.uncertainty, estimates.evidence
        intercept, shrinkage = posterior.coefficients[-1], posterior.shrinkage
        inner = estimates.density(self.options.family)
        params, density = self.reported(posterior.coefficients, inner)
        rate = None if shrinkage.rate is None else shrinkage.rate[: self.width]
        gaps = errors.family
        if gaps is None:
            gaps = np.zeros((len(inner.free), errors.coefficients.shape[1]))
        return replace(
            estimates,
            posterior=posterior._replace(
                coefficients=params,
                dispersion=point_mass(density),
                shrinkage=replace(shrinkage, mean=shrinkage.mean[: self.width], rate=rate),
            ),
            support=estimates.support[:-1],
            uncertainty=replace(
                errors,
                coefficients=errors.coefficients[:-1],
                family=np.vstack([-errors.coefficients[-1], gaps]),
                df=None if errors.df is None else errors.df[:-1],
            ),
            predictor=None if estimates.predictor is None else estimates.predictor - intercept,
            evidence=evidence and evidence | {"term": evidence["term"][: self.width]},
        )


def parameterized(design: Design, options: Options) -> Parameterization:
    """Return the model as it is fitted."""
    return (_Thresholds if traits(options.family).ordered else Parameterization)(design, options)
