"""The maps between the parameters of a fit and the user's."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._design.design import Design, Term
from ..._util import Array
from ...families._density import Density
from ..estimates import Estimates
from ..options import Options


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


class HiddenIntercept(Parameterization):
    """Fits a model that has no intercept as one that has.

    Centering, the search and the design effects all count on a constant column. So the fit gets
    one, after the user's columns, with this `name` for any message. The results do not see it.
    """

    def __init__(self, design: Design, options: Options, name: str) -> None:
        self.width, ones = len(design.names), np.ones((len(design.y), 1), dtype=design.exog.dtype)
        if sparse.issparse(design.exog):
            exog = sparse.csc_array(sparse.hstack([design.exog, ones]))
        else:
            exog = np.hstack([design.exog, ones])
        design = replace(
            design,
            exog=exog,
            names=(*design.names, name),
            terms=(*design.terms, Term(name, (self.width,))),
            unpenalized=(*design.unpenalized, self.width),
            constant=np.append(design.constant, 1.0),
        )
        super().__init__(design, options)

    def support(self, columns: Array | None) -> Array | None:
        return None if columns is None else np.append(self.width, columns).astype(int)

    def _with_intercept(self, estimates: Estimates, intercept: float) -> Estimates:
        params = np.append(estimates.posterior.coefficients, intercept)
        posterior = estimates.posterior._replace(coefficients=params)
        support = np.append(estimates.support, self.width)
        return replace(estimates, posterior=posterior, support=support)

    def _without_intercept(self, estimates: Estimates) -> Estimates:
        posterior, errors, evidence = estimates.posterior, estimates.uncertainty, estimates.evidence
        shrinkage, own = posterior.shrinkage, slice(self.width)
        rate = None if shrinkage.rate is None else shrinkage.rate[own]
        errors = replace(errors, coefficients=errors.coefficients[:-1])
        if errors.df is not None:
            errors = replace(errors, df=errors.df[:-1])
        if errors.cov_gradient is not None:
            errors = replace(errors, cov_gradient=errors.cov_gradient[:, :-1, :-1])
        return replace(
            estimates,
            posterior=posterior._replace(
                coefficients=posterior.coefficients[own],
                shrinkage=replace(shrinkage, mean=shrinkage.mean[own], rate=rate),
            ),
            support=estimates.support[:-1],
            uncertainty=errors,
            evidence=evidence and evidence | {"term": evidence["term"][own]},
        )
