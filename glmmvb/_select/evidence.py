"""The test of each term beside the kept ones: its statistic, and that statistic's null law.

With LR the likelihood ratio of the fits with and without a term of d columns,

    statistic = df_resid * (exp(LR / size) - 1)  ~  d * design_effect * F(d, df_denom).

`size` is the number of independent observations behind the variance of the term's estimate, and
`df_resid` what the coefficients leave of them (Satterthwaite, 1946). In a balanced normal model
this is the classical F test. Where the variance is known, the statistic is LR itself.

The arrays have an entry for each of `Problem.reported`: the penalized terms, then the others.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._util import Array
from .._vcov.clustering import clusters_of
from .._vcov.covariance import nuisance_root
from .._vcov.design_effects import LEAST_PRIOR_DF, DesignEffects, Scores, design_effects
from .._vcov.efficient_scores import Efficient, efficient_terms
from .._vcov.moderation import moderate
from .._vcov.variance_parameters import Strata
from ..updaters import State

MOST_DF = 1e7  # from which an F is a chi-squared
_LEAST_UNEXPLAINED = 1e-3  # of a variance; the quadratic model may let a term explain all of it


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures of the module's formula, and what they were computed from."""

    statistic: Array  # NaN for a term outside the expansion
    rank: Array
    # The two factors of the design effect, each with a column of ratios and one of their df.
    variance: Array
    dependence: Array
    own_dependence: Array  # before the moderation, with a third column for the exposure
    size: Array
    df_resid: Array
    kept: Array
    efficient: Efficient
    present: Array  # the terms of the expansion, in the order of `efficient`
    scores: Scores | None = None
    misfit: DesignEffects | None = None

    @property
    def design_effect(self) -> Array:
        return np.maximum(self.variance[:, 0] * self.dependence[:, 0], 1)

    @property
    def df_denom(self) -> Array:
        return np.min([self.df_resid, self.variance[:, 1], self.dependence[:, 1]], axis=0)

    def pvalue(self) -> Array:
        """Return the upper tail of each statistic."""
        rank = np.maximum(self.rank, 1)
        return special.fdtrc(rank, self.df_denom, self.statistic / (rank * self.design_effect))

    def critical_value(self, level: float) -> Array:
        """Return the statistic at which each p-value is `level`."""
        # The quantile is slow, and most terms share their numbers.
        pairs, place = np.unique(np.maximum(self.rank, 1) + 1j * self.df_denom, return_inverse=True)
        left = special.betaincinv(pairs.imag / 2, pairs.real / 2, level)
        return self.design_effect * (pairs.imag * (1 / left - 1))[place]

    def as_likelihood_ratio(self, statistic: Array) -> Array:
        """Return the likelihood ratios that give these statistics."""
        return self.size * np.log1p(statistic / self.df_resid)

    def against(self, smaller: "Evidence") -> "Evidence":
        """Return the null laws of the terms that this fit has, and a smaller one lacks.

        Their variance among rows and their own dependence are those of this fit, since an effect
        that is left out inflates them. All else is that of the smaller fit, where the null
        hypothesis holds: a false term takes some of the dependence from the other terms.
        """
        if self is smaller:
            return self
        added = (self.kept & ~smaller.kept)[:, None]
        estimate, df, exposure = np.where(added, self.own_dependence, smaller.own_dependence).T
        dependence = np.column_stack(moderate(estimate, df, exposure, LEAST_PRIOR_DF)[:2])
        return replace(smaller, variance=self.variance, dependence=dependence)

    def set_test(self, term: int, likelihood_ratio: float, law: "Evidence") -> None:
        """Give a term its exact likelihood ratio, and the null law that it has in `law`."""
        for name in ("rank", "variance", "dependence", "size", "df_resid"):
            getattr(self, name)[term] = getattr(law, name)[term]
        self.statistic[term] = self.df_resid[term] * np.expm1(likelihood_ratio / self.size[term])


def trusting(state: State, quadratic: Quadratic) -> Evidence:
    """Return Wald's or the score's chi-squared: the model is right, and its variances known."""
    efficient, present = efficient_terms(state, quadratic)
    rank = np.bincount(state.problem.reported + 1, minlength=1)[1:] * 1.0
    statistic, kept = np.full(len(rank), np.nan), np.zeros(len(rank), bool)
    statistic[present], rank[present] = efficient.statistic, efficient.rank
    kept[present] = efficient.active
    size, df_resid = np.full((2, len(rank)), MOST_DF)
    variance, dependence = np.tile([1.0, MOST_DF], (2, len(rank), 1))
    own = np.tile([1.0, 0.0, 1.0], (len(rank), 1))
    return Evidence(
        statistic, rank, variance, dependence, own, size, df_resid, kept, efficient, present
    )


def weigh(state: State, quadratic: Quadratic) -> Evidence:
    """Return the tests, with each likelihood ratio approximated from this one fit.

    exp(LR / size) is 1 + W / size for a kept term with Wald's chi-squared W, and 1 / (1 - S / size)
    for a dropped one with the score's chi-squared S. For a balanced normal model both are exact.
    """
    problem, found = state.problem, trusting(state, quadratic)
    efficient, present = found.efficient, found.present
    if not len(present):
        return found
    scores = Scores(state, quadratic.columns, efficient)
    strata = Strata(scores.working, problem.has_scale, scores.absorbed @ efficient.active_basis)
    used, noise = strata.of_terms(efficient, scores.absorbed)
    size = 1 / noise.clip(1 / MOST_DF, 1)
    df_resid = np.maximum((1 - used) * size, 1)
    explained = np.where(efficient.active, 0, efficient.statistic / size)
    unexplained = np.maximum(1 - explained, _LEAST_UNEXPLAINED)
    misfit = design_effects(scores, clusters_of(problem), 1 - unexplained)

    found.size[present], found.df_resid[present] = size, df_resid
    # The variances may also follow a coefficient, as those of a logistic model with slopes do.
    # For a dropped term a part of that, 2 S / size, is what the term explains.
    shared = np.maximum(_shared_information(state, quadratic, efficient) - 2 * explained, 0)
    left = np.where(
        efficient.active, 1 + shared, np.maximum(unexplained - shared, _LEAST_UNEXPLAINED)
    )
    found.statistic[present] *= df_resid / size / left
    places = np.full(len(found.rank), -1)  # of each term in the expansion
    places[present] = np.arange(len(present))
    found.variance[:] = np.column_stack(misfit.variance[:2])[places]
    found.dependence[:] = np.column_stack(misfit.dependence[:2])[places]
    found.own_dependence[:] = np.column_stack([*misfit.own_dependence, misfit.exposure])[places]
    return replace(found, scores=scores, misfit=misfit)


def _shared_information(state: State, quadratic: Quadratic, efficient: Efficient) -> Array:
    """Return the share of each term's information that estimating Q and φ takes away."""
    k = len(quadratic.columns)
    cross, own = quadratic.information[:k, k:], quadratic.information[k:, k:]
    through_active = efficient.active_basis.T @ cross
    root = nuisance_root(own - through_active.T @ through_active, state.integral.scales)[0]
    return ((efficient.direction.T @ cross @ root) ** 2).sum(axis=1)
