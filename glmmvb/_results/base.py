"""The estimates, with their names put back on. Every other part of the results builds on this."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._design.design import kept_effects
from .._fit.estimates import Estimates, Posterior
from .._fit.methods import Options
from .._inference.wald import two_sided
from .._util import Array
from ..families._base import is_built_in, traits
from .evidence import evidence_table, slope_table
from .specification import Specification


@dataclass(frozen=True)
class RandomTerm:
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


class Base(LikelihoodModelResults):
    """The attributes of the results."""

    model: Any

    def __init__(
        self,
        model: Any,
        specification: Specification,
        estimates: Estimates,
        options: Options,
        refitted: bool = False,
    ) -> None:
        self._density = estimates.density(options.family)
        # The negative binomial's dispersion is known by its reciprocal, and is no scale.
        is_scale = options.family.has_dispersion and traits(options.family).shown[1] > 0
        has_theta = options.family.has_dispersion or is_built_in(options.family)
        params = pd.Series(
            estimates.posterior.coefficients, specification.labels.columns, copy=True
        )
        super().__init__(model, params, scale=self._density.dispersion if is_scale else 1.0)
        self._candidates, self._estimates, self._options = specification, estimates, options
        self._specification = specification.fitted(estimates)  # without the dropped slopes
        self._refitted = refitted  # the columns are those that an earlier fit selected
        self.theta = self._density.named().get("theta") if has_theta else None
        self.nobs = estimates.nobs
        self.df_model = len(estimates.support) - model.k_constant
        self.df_resid = estimates.nobs - len(estimates.support)
        self.converged = estimates.status == "converged"
        self.n_iter = len(estimates.history["objective"])
        self.method = options.method
        self.cov_type, self.reml = options.cov_type, options.reml
        self.use_t = estimates.uncertainty.df is not None
        self._own = set(vars(self))  # to tell them from attributes that the user adds

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """statsmodels' hook for making results. Finished ones cannot take other coefficients."""
        if hasattr(self, "_estimates"):
            raise NotImplementedError(
                "Results cannot take other coefficients: fit the model again."
            )
        super().initialize(model, params, **kwargs)

    @property
    def _after_selection(self) -> bool:
        return self._estimates.penalized or self._refitted or self._estimates.slopes is not None

    @property
    def posterior(self) -> Posterior:
        """The six factors, in the units of the data.

        Its fields are coefficients, effects, precision, shrinkage, dispersion and shape.
        """
        return self._estimates.posterior

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects under MixedLM's name for them: `params`, which holds no variances."""
        return self.params

    @property
    def selected(self) -> list[str]:
        """The names of the non-zero columns, without the constant."""
        labels = self._specification.labels
        kept = np.flatnonzero(self.posterior.coefficients)
        return [labels.columns[j] for j in kept if j != labels.intercept]

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """For each grouping factor, the names of the random slopes in the model."""
        labels = self._specification.labels
        return {
            factor: [name for name in names if name != intercept]
            for factor, names, intercept in zip(labels.factors, labels.effects, self._intercepts())
        }

    def _intercepts(self) -> list[str]:
        """Name each factor's random intercept. From arrays, it may have any name."""
        labels = self._candidates.labels
        if not labels.slopes:
            return ["const" if "Intercept" not in own else "Intercept" for own in labels.effects]
        none = np.zeros(len(labels.slopes), dtype=bool)
        left = kept_effects(list(map(len, labels.effects)), labels.slopes, none)
        return [names[own[0]] for names, own in zip(labels.effects, left)]

    @property
    def shrinkage(self) -> pd.Series:
        """E[λ] for each coefficient in the units of the data; 0 if it is unpenalized.

        The columns of a term that enters whole share one value, which belongs to the root mean
        square of the term's part of the linear predictor. That of a dropped term is huge, and
        says nothing about it: see `evidence`.
        """
        return pd.Series(self.posterior.shrinkage.mean, self.params.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, conditional on the selection; 0 where dropped."""
        values = np.zeros(len(self.params))
        root = self._estimates.uncertainty.coefficients
        values[self._estimates.support] = np.sqrt((root**2).sum(axis=1))
        return pd.Series(values, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z-scores, or t statistics; NaN where dropped."""
        return self.params / self.bse.replace(0, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, conditional on the selection; NaN where dropped."""
        return two_sided(self.tvalues, self._df)

    @property
    def _df(self) -> Array | None:
        """The degrees of freedom of each column's t, or None if the tests are normal."""
        if not self.use_t:
            return None
        df, own = np.full(len(self.params), np.nan), self._estimates.uncertainty.df
        df[self._estimates.support] = self.df_resid if own is None else own
        return df

    @property
    def evidence(self) -> pd.DataFrame:
        """Why each term is in or out: one row for each, kept or not.

        ``statistic`` tests the term's ``df`` columns beside the kept terms, on the scale of a
        chi-squared. ``design_effect`` is the factor by which the model overstates it, and
        ``pvalue`` the tail of F(``df``, ``df_denom``) at statistic / (df * design_effect).
        ``threshold`` is what the statistic must exceed for the term to be ``selected``; a term
        that is never penalized has 0. The p-values decide the selection, and do not allow for it.

        A candidate slope has a row such as ``(x | id)``. Its statistic is a likelihood ratio, and
        a rough one if it is far too small. The manual's page on the rule has all formulas.
        """
        if (figures := self._estimates.evidence) is None:
            raise ValueError(
                "These results have no evidence, since the fit diverged or was saved by an earlier "
                "release. Fit the model again."
            )
        fixed = evidence_table(figures, self._specification.labels, self._estimates.support)
        if (slopes := self._estimates.slopes) is None:
            return fixed
        return pd.concat([fixed, slope_table(slopes, self._candidates.labels)])

    @property
    def family_params(self) -> pd.Series:
        """The family's own parameters by name: scale or theta, and those that it declares."""
        return pd.Series(self._density.named(), dtype=float)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates; a lower bound if q(b) is approximate.

        With ``reml=True`` it is the restricted one.
        """
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """AIC, counting the kept coefficients, the covariance parameters and the family's."""
        return -2 * self.llf + 2 * self._estimates.n_params

    @property
    def bic(self) -> float:
        """BIC, with the count of `aic` and the number of observations."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._estimates.n_params

    @property
    def history(self) -> pd.DataFrame:
        """One row for each iteration of the main loop.

        ``objective`` is the variational bound, up to a constant. ``change`` is the length of the
        step, which is compared with ``tol``. ``n_terms`` counts the penalized terms kept, and
        ``r`` is E[r]. ``variance`` is the total of the random effects in internal units, and
        ``nodes`` the size of the grid. ``reentry`` says that the terms, their design effects or
        the likelihood (to REML) changed just before, so the objective may have fallen.
        """
        return pd.DataFrame(self._estimates.history).set_index("iteration")

    @cached_property
    def random_terms(self) -> dict[str, RandomTerm]:
        """For each grouping factor, ``.cov``, ``.mean`` and ``.sd`` as DataFrames."""
        labels, effects, terms = self._specification.labels, self.posterior.effects, {}
        for f, cov in enumerate(self.posterior.precision.cov):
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

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the first grouping factor's random effects."""
        return next(iter(self.random_terms.values())).cov

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The posterior means of the first factor's effects, as a Series for each group."""
        return dict(next(iter(self.random_terms.values())).mean.iterrows())
