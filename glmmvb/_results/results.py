"""The results class. Its methods document the interface, and call the functions that compute."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._conflicts import CREDIBLE_SETS, OWN_ERRORS, conflict
from .._display.summary import Summary, Tidy
from .._fit.estimates import Estimates, Posterior
from .._fit.options import Options
from .._io.files import Saving, name_of, pack_with_pandas
from .._io.old_releases import UpgradedResults
from .._postfit import estimation, likelihood_ratio, residuals, tables, variances, wald
from .._postfit.average import AverageResults, average
from .._postfit.bootstrap import BootstrapResults, bootstrap
from .._postfit.debias.inference import Inference, estimated_of, infer, margins_of
from .._postfit.debias.results import DebiasResults, debias
from .._postfit.fit import Fit
from .._postfit.likelihood_ratio import LikelihoodRatio
from .._postfit.margins.debiasing import Debiasing
from .._postfit.margins.methods import Margins
from .._postfit.prediction.methods import Predictions
from .._postfit.removal import without_rows
from .._postfit.survival import Survival
from .._postfit.tables import RandomTerm
from .._postfit.wald import WaldTests
from .._specification.specification import Specification
from ..families._base import is_built_in
from . import plots, summary

_Results = TypeVar("_Results", bound="BayesAdaptiveLassoGLMMResults")
_CACHED = "random_terms", "random_effects", "_inference"


class BayesAdaptiveLassoGLMMResults(
    Predictions, Survival, Margins, WaldTests, Tidy, Saving, UpgradedResults, LikelihoodModelResults
):
    """A fitted `BayesAdaptiveLassoGLMM`. It is made by ``fit``, ``refit`` and `load`.

    Attributes
    ----------
    params : Series
        The posterior mode, from which `predict` works: shrunk, and exactly 0 where dropped.
    scale : float
        The residual variance (normal family), the dispersion (Gamma), the scale of log time
        (Weibull and lognormal), or else 1.
    theta : float or None
        For the negative binomial family, the θ of the variance μ + μ²/θ. With a
        ``dispersion_formula``, this and `scale` are geometric means over the rows.
    nobs : float
        The number of observations, counting frequency weights.
    df_model, df_resid : float
        The kept columns without the constant, and the observations less all kept columns.
    converged : bool
        Whether the fit has converged.
    n_iter : int
        The iterations of the main loop.
    method, cov_type
        As given to ``fit``.
    reml : bool
        Whether the variances are those of restricted maximum likelihood.

    Notes
    -----
    After a selection, errors, tests and intervals belong to the debiased estimates that `tidy`
    gives, and not to `params`. They allow for dropped confounders, for a model that does not hold,
    for few groups, and for the selection itself. They are computed when first asked for. Those of
    `refit`, ``penalized=False`` and ``method="paper"`` are the fit's own.

    ``f_test`` is that of statsmodels.
    """

    model: Any
    params: pd.Series

    def __init__(
        self,
        model: Any,
        specification: Specification,
        estimates: Estimates,
        options: Options,
        refitted: bool = False,
    ) -> None:
        fit = Fit(specification, estimates, options, refitted)
        family = options.family
        has_theta = family.has_dispersion or is_built_in(family)
        params = pd.Series(fit.posterior.coefficients, fit.labels.columns, copy=True)
        super().__init__(model, params, scale=fit.density.scale)
        self._fit = fit
        self.theta = fit.density.with_parts(()).named().get("theta") if has_theta else None
        self.nobs = estimates.nobs
        self.df_resid = fit.df_resid
        self.df_model = len(estimates.support) - len(fit.labels.intercepts)
        self.converged = estimates.status == "converged"
        self.n_iter = len(estimates.history["objective"])
        self.method = options.method
        self.cov_type = options.cov_type
        self.reml = fit.reml
        self._own = set(vars(self))  # to tell them from attributes that the user adds

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """statsmodels' hook for making results. Finished ones cannot take other coefficients."""
        if hasattr(self, "_fit"):
            raise NotImplementedError(
                "Results cannot take other coefficients: fit the model again."
            )
        super().initialize(model, params, **kwargs)

    @property
    def _results(self) -> "BayesAdaptiveLassoGLMMResults":
        """What statsmodels' wrappers hold, and its MICE asks for. These results need no wrapper."""
        return self

    @cached_property
    def _inference(self) -> Inference | None:
        return infer(self._fit)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution. It may be set."""
        fit = self._fit
        return fit.use_t or (fit.options.debiased is not None and fit.chosen_use_t is None)

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, chosen_use_t=bool(value))

    @property
    def posterior(self) -> Posterior:
        """The six factors, in the units of the data.

        Its fields are coefficients, effects, precision, shrinkage, dispersion and shape.
        """
        return self._fit.estimates.posterior

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects under MixedLM's name for them: `params`, which holds no variances."""
        return self.params

    @property
    def selected(self) -> list[str]:
        """The names of the non-zero columns, without the constants."""
        labels = self._fit.labels
        kept = np.flatnonzero(self._fit.posterior.coefficients)
        return [labels.columns[j] for j in kept if j not in labels.intercepts]

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """For each grouping factor, the names of the random slopes in the model."""
        return tables.selected_slopes(self._fit)

    @property
    def shrinkage(self) -> pd.Series:
        """E[λ] for each coefficient in the units of the data; 0 if it is unpenalized.

        The columns of a term that enters whole share one value, which belongs to the root mean
        square of the term's part of the linear predictor. That of a dropped term is huge, and
        says nothing about it: see `evidence`.
        """
        return pd.Series(self._fit.posterior.shrinkage.mean, self.params.index, copy=True)

    def _tests(self, name: str) -> pd.Series:
        return pd.Series(wald.column_tests(self._estimated())[name], self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates in `tidy`; NaN where dropped."""
        return self._tests("std_err")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates of `tidy` over their standard errors; NaN where dropped."""
        return self._tests("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which agree with `conf_int`; NaN where dropped."""
        return self._tests("pvalue")

    @property
    def credible_sets(self) -> dict[str, list[str]]:
        """For each kept term, a list of it and the dropped terms that could take its place.

        Each candidate that is correlated with the term, given the other kept ones, is weighed by
        how well the model fits with it instead. A set holds 95% of that weight, the likeliest
        first. Where it has several terms, the data cannot tell which of them has the effect.
        """
        if self._inference is None or self._inference.credible_sets is None:
            raise conflict(CREDIBLE_SETS, OWN_ERRORS)
        return {name: list(terms) for name, terms in self._inference.credible_sets.items()}

    @property
    def evidence(self) -> pd.DataFrame:
        """Why each term is in or out: one row for each, kept or not.

        ``statistic`` tests the term's ``df`` columns beside the kept terms, on the scale of a
        chi-squared. ``design_effect`` is the factor by which the model overstates it, and
        ``pvalue`` the tail of F(``df``, ``df_denom``) at statistic / (df * design_effect).
        ``threshold`` is what the statistic must exceed for the term to be ``selected``; a term
        that is never penalized has 0. The p-values decide the selection, and do not allow for it.

        A candidate slope has a row such as ``(x | id)``. Its statistic is a likelihood ratio, and
        a rough one if it is far too small. With imputations the figures are pooled, and ``fmi`` is
        the term's fraction of missing information. Where candidates have gaps, ``nobs`` counts the
        observations behind each test. The manual's page on the rule has all formulas.
        """
        return tables.evidence(self._fit)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """All that the fit has found against itself, with what matters most first.

        The summary prints two of these rows. ``message`` is the finding, and ``remedy`` the code
        that mends it, if there is any. A ``kind`` other than "remark" and "detail" is a warning.
        """
        return summary.diagnostics(self._fit, self._inference)

    @property
    def family_params(self) -> pd.Series:
        """The family's own parameters by name: scale or theta, and those that it declares.

        One that has a formula is not among them: see ``predict(which=...)``.
        """
        return pd.Series(self._fit.density.named(), dtype=float)

    @property
    def serial_params(self) -> pd.Series:
        """The parameters of ``residual=`` or of a latent process by name; empty without either.

        For ar1, ``rho`` is the correlation over one step, the median gap within the groups, which
        the summary states. For cs it is that of any two rows. For us they are each visit's
        variance, whose mean is `scale`, and each pair's correlation.
        """
        serial = self._fit.estimates.serial
        return pd.Series(serial.values if serial else {}, dtype=float)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth, and of each level's under ``by``.

        As in mgcv they count the line: 0 if the variable is dropped, 1 for a line alone, and more
        for a curve.
        """
        return tables.edf(self._fit)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates; a lower bound if q(b) is approximate.

        Where the variances are REML's by default, it is still that of maximum likelihood, so that
        it compares fixed terms. After ``reml=True`` it is the restricted one. The quasi-Poisson
        family has none: NaN. Nor has a fit to imputations.
        The coefficients of a curve are integrated out, and count as one parameter. A Cox model's is
        profiled over the baseline, and without a variance equals the partial log-likelihood.
        """
        return self._fit.llf

    @property
    def aic(self) -> float:
        """AIC, counting the kept coefficients, the covariance parameters and the family's."""
        return -2 * self.llf + 2 * self._fit.estimates.n_params

    @property
    def bic(self) -> float:
        """BIC, with the count of `aic` and the number of observations, or a Cox model's events."""
        fit = self._fit
        size = fit.labels.counts["No. events"] if fit.estimates.baseline else self.nobs
        return -2 * self.llf + float(np.log(size)) * self._fit.estimates.n_params

    @property
    def history(self) -> pd.DataFrame:
        """One row for each iteration of the main loop.

        ``objective`` is the variational bound, up to a constant. ``change`` is the length of the
        step, which is compared with ``tol``. ``n_terms`` counts the penalized terms kept, and
        ``r`` is E[r]. ``variance`` is the total of the random effects in internal units, and
        ``nodes`` the size of the grid. ``reentry`` says that the terms, their design effects or
        the likelihood (to REML) changed just before, so the objective may have fallen.
        """
        return pd.DataFrame(self._fit.estimates.history).set_index("iteration")

    @cached_property
    def random_terms(self) -> dict[str, RandomTerm]:
        """For each grouping factor, ``.cov``, ``.mean`` and ``.sd`` as DataFrames."""
        return tables.random_terms(self._fit)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the first grouping factor's random effects; empty without any."""
        return next((term.cov for term in self.random_terms.values()), pd.DataFrame())

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The posterior means of the first factor's effects, as a Series for each group."""
        return next((dict(term.mean.iterrows()) for term in self.random_terms.values()), {})

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each fitted row, at the posterior mean of its random effects.

        For an ordinal response it is the mean of the levels' numbers, and for a Cox model the
        hazard relative to the average row.
        """
        return residuals.fitted(self._fit)

    @property
    def resid_response(self) -> pd.Series:
        """The response (a proportion for the binomial) less `fittedvalues`.

        For a Cox model they are the martingale residuals.
        """
        return residuals.response(self._fit, lambda: self.fittedvalues)

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals; as in statsmodels' GLM, they are not divided by the scale."""
        return residuals.pearson(self._fit, self.fittedvalues, self.scale)

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals; as in statsmodels' GLM, they are not divided by the scale."""
        return residuals.deviance(self._fit, self.resid_response, self.scale)

    def simulate(
        self, n_sim: int | None = None, *, conditional: bool = False, seed: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Draw new responses for the fitted rows.

        Parameters
        ----------
        n_sim : int, optional
            The number of draws, as columns of a DataFrame. By default one, as a Series.
        conditional : bool, default False
            Keep the fitted random effects, instead of drawing new ones.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Series or DataFrame
            For the binomial family, the number of successes. For the ordinal, levels. Weibull and
            lognormal times are drawn without censoring.
        """
        return residuals.simulate(self._fit, n_sim, conditional, seed)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        show_dropped: bool | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        yname: str | None = None,
        title: str | None = None,
    ) -> Summary:
        """Summarize the fit: what it has kept, and how near the other terms came.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        show_dropped : bool, optional
            List all dropped terms, or none. By default up to ten are listed, and of more
            the five that came nearest to their thresholds.
        xname : list of str or dict, optional
            A name for each entry of ``params``, or new names for some columns and terms.
        yname, title : str, optional
            The name of the response, and the heading.

        Returns
        -------
        Summary
            Print it, or call ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        return summary.summary(
            self, self._fit, self._inference, alpha, show_dropped, xname, yname, title
        )

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give an odds_ratio, rate_ratio, hazard_ratio, time_ratio or mean_ratio in place of
            coef, with its interval and its delta-method standard error. With a further predictor
            the column is named ratio, since each part has its own kind.

        Returns
        -------
        DataFrame
            The columns coef, std_err, z, pvalue, ci_lower, ci_upper, shrinkage and
            selected. A dropped column has no standard error, test or interval. Where the tests
            use t there is also df, and z is a t statistic. With imputations there is fmi, the
            fraction of missing information. In a default fit, coef is the debiased estimate,
            shrunk is that of `params`, and clustered says whether the error is cluster-robust.
        """
        return summary.summary_frame(self._fit, self._inference, alpha, exponentiate)

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance of the coefficients over `scale`, as statsmodels defines it."""
        return self.cov_params(scale=1.0)

    @normalized_cov_params.setter
    def normalized_cov_params(self, value: Any) -> None:
        if value is not None:  # None comes from statsmodels' constructor
            raise AttributeError("The covariance cannot be replaced: pass cov_p= to a test.")

    def _estimated(self) -> wald.Estimated:
        return estimated_of(self._fit, self._inference)

    def _for_margins(self) -> tuple[Fit, Debiasing | None]:
        return margins_of(self._fit, self._inference)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return the intervals of the summary; NaN where dropped.

        That of a term near its threshold reaches further toward 0 than away from it.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        cols : list of int or str, optional
            The columns to return.

        Returns
        -------
        DataFrame
        """
        tests = wald.column_tests(self._estimated(), alpha)
        ends = pd.DataFrame({0: tests["ci_lower"], 1: tests["ci_upper"]}, self.params.index)
        return wald.some_rows(ends, cols)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term as a whole. A dropped term's row is NaN.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels. The statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        arguments = skip_single, extra_constraints, combine_terms
        return wald.wald_test_terms(self._estimated(), self._fit.labels.terms, *arguments)

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare all pairs of a factor's levels.

        Parameters
        ----------
        term_name, method, alpha, factor_labels
            As in statsmodels. The term must be a single factor of a formula.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        return wald.t_test_pairwise(self, self._fit, term_name, method, alpha, factor_labels)

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatio:
        """Test this model against a smaller one within it, by their likelihood ratio.

        A penalized fit is refitted first, since the test needs the maximum likelihood. The ratio is
        that of the restricted likelihoods if both fits had ``reml=True`` and the same columns.

        If the smaller model lacks a random effect, or has a simpler family such as the Poisson
        within the negative binomial, it lies on the boundary of this one. The p-value is then
        the mean of those for df and df - 1. That is right for one such parameter (Stram and
        Lee, 1994), and errs on the large side for several.

        Parameters
        ----------
        restricted : results
            The smaller model, fitted to the same rows in the same order. To test the only
            variance, pass a fit of statsmodels in the same family: an OLS, a GLM, a count
            model, an OrderedModel or a PHReg. Its dispersion is estimated again by maximum
            likelihood.

        Returns
        -------
        statistic : float
            Twice the difference of the log-likelihoods.
        pvalue : float
        df : int
            The difference in the number of parameters.

        Raises
        ------
        ValueError
            If the rows differ or the models are not nested, and if one log-likelihood is exact and
            the other a lower bound.

        Warns
        -----
        ValueWarning
            If the terms were selected, or both log-likelihoods are lower bounds.
        """
        return likelihood_ratio.compare(self._fit, getattr(restricted, "_fit", restricted))

    @property
    def icc(self) -> pd.Series:
        """The intraclass correlation of each grouping factor, conditional on any selection.

        It is the factor's share of the variance that the fixed effects leave, on the link
        scale. Two rows that share the levels of several factors have the sum of their shares.
        With random slopes, a factor's variance is its mean over the fitted rows.

        The variance of the noise is that of Nakagawa, Johnson and Schielzeth (2017). With the mean
        response μ, and the family's variance V there, it is:

        - V under the identity link, and log(1 + V / μ²) under the logarithm;
        - π²/3, 1 or π²/6 for a binomial or an ordinal logit, probit or cloglog;
        - V / (μ (1 - μ))² for the beta family, and that of its beta part plus π²/3 for the
          beta-binomial.
        """
        return variances.icc(self._fit)

    @property
    def rsquared(self) -> pd.Series:
        """The ``marginal`` and the ``conditional`` R² of Nakagawa and Schielzeth (2013).

        They are the shares of the variance on the link scale that the fixed effects explain,
        and the fixed and the random ones together. An effect for each row counts as noise.
        After a selection both are conditional on it, and those of ``refit()`` are free of
        the shrinkage. Where one number is wanted, as by ``str``, it is the marginal one.
        """
        return variances.rsquared(self._fit)

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return profile-likelihood intervals for the variances, and for any rho, scale or theta.

        They come from the likelihood of the kept terms without a penalty, which is the
        restricted one under REML. They trust the model, and are conditional on any
        selection; those of ``bootstrap()`` do neither. Each costs a few fits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns estimate, ci_lower and ci_upper. A lower end of 0 says that the data
            allow the variance to be zero, and an upper one of inf that they do not bound it.
        """
        return variances.variance_intervals(self._fit, alpha)

    def refit(
        self: _Results,
        *,
        reml: bool | None = None,
        cov_type: str | None = None,
        cluster: Any = None,
    ) -> _Results:
        """Fit the selected model without a penalty, by the default method.

        Parameters
        ----------
        reml, cov_type, cluster : optional
            As in ``fit``. By default they are those of this fit.

        Returns
        -------
        BayesAdaptiveLassoGLMMResults
            With the same columns, of which the dropped ones stay 0. Its standard errors are
            those of lme4 for a model that was fixed in advance, and so too small. It repeats no
            warning of this fit, unless that is of convergence or separation.
        """
        fit, cov_type = self._clustered(cluster, cov_type)
        fit = estimation.refit(fit, reml, cov_type)
        return type(self)(self.model, fit.candidates, fit.estimates, fit.options, fit.refitted)

    def _clustered(self, cluster: Any, cov_type: str | None) -> tuple[Fit, str | None]:
        """Return the fit with other clusters if any are given, and the errors that they imply."""
        if cluster is None:
            return self._fit, cov_type
        model = self.model.data.with_clusters(self._fit.candidates, cluster)
        return replace(self._fit, candidates=model), cov_type or "cluster"

    def debias(
        self,
        terms: Any = None,
        *,
        cov_type: str | None = None,
        cluster: Any = None,
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> DebiasResults:
        """Estimate and test terms that were named in advance, whether kept or dropped.

        Each term is refitted without a penalty beside the terms that predict the
        response and those that predict the term itself (double selection). The summary does the
        same for the kept terms, and also allows for the luck that got them kept.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms or columns. The default is every term.
        cov_type : {"model", "cluster"}, optional
            "cluster" gives standard errors (CR2) that are robust to a wrong variance or
            dependence within the clusters. By default each column takes whichever
            gives the wider interval; after ``fit(robust=False)`` or
            ``fit(cov_type="cluster")``, the default is the fit's own.
        cluster : str, list of str or array_like, optional
            As in ``fit``, where it implies ``cov_type="cluster"`` too. By default the fit's own.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, such as "holm" or "fdr_bh".
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DebiasResults
            A statsmodels result, with ``term_tests``, and marginal means and effects.
        """
        fit, cov_type = self._clustered(cluster, cov_type)
        return debias(fit, terms, cov_type, adjust, alpha)

    def average(
        self, seed: Any = 0, *, draws: int = 400, new_groups: bool = False
    ) -> AverageResults:
        """Average over the models around this fit, under a spike-and-slab prior.

        Use it to predict when effects are many and modest, and to see how sure each term is.
        The share of real terms and the sizes of their effects are learnt from the data.

        Parameters
        ----------
        seed : int, default 0
            The same seed gives the same result.
        draws : int, default 400
            The number of models drawn. Four times as many halve the Monte Carlo error. With
            imputations, each draws at least a quarter of them.
        new_groups : bool, default False
            Prepare to predict for groups that the data lack. Each term's group means become
            further candidates. For a row of a new group, ``predict`` then combines the average
            with a ridge fit that ignores the groups, and uses the covariates of that group's
            other new rows.

        Returns
        -------
        AverageResults
            With ``inclusion``, ``params``, ``credible_sets``, ``predict()``,
            ``get_prediction()``, ``summary()`` and ``plot()``.

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, or the Monte Carlo error is large.
        """
        return average(self._fit, seed, draws, new_groups)

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Repeat the whole fit on resampled clusters, or on simulated data if factors cross.

        Parameters
        ----------
        n_boot : int, default 200
            The number of replicates.
        seed : int, optional
            The same seed gives the same result however the work is spread.
        n_jobs : int, optional
            Workers, as in joblib. The default follows ``joblib.parallel_config``, so a
            Dask cluster serves under ``parallel_config(backend="dask")``.
        progress : bool, optional
            As in ``fit``.

        Returns
        -------
        BootstrapResults
            With ``selection_frequency``, ``models``, ``variance_intervals()``,
            ``failures``, ``summary()`` and ``plot()``.
        """
        return bootstrap(self._fit, n_boot, seed, n_jobs, progress)

    def plot_coefficients(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot the kept coefficients with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_coefficients(self, self._fit, ax, alpha)

    def plot_shrinkage(self, ax: Any = None) -> Any:
        """Plot why each candidate is in or out: its statistic as a multiple of its threshold.

        The kept terms are shown with the dropped ones that came nearest. A fit that has no
        thresholds, such as one with a fixed shrinkage, shows the E[λ] of each term.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_shrinkage(self, self._fit, ax)

    def plot_random_effects(
        self,
        ax: Any = None,
        *,
        factor: str | None = None,
        effect: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot one random effect of every group, sorted, with intervals (a caterpillar plot).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        factor, effect : str, optional
            The default is the first factor, and its first effect.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_random_effects(self, ax, factor, effect, alpha)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Plot the objective at each iteration.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_convergence(self, ax)

    def plot_residuals(self, ax: Any = None, *, seed: int = 0) -> Any:
        """Plot randomized quantile residuals against normal quantiles.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        seed : int, default 0

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_residuals(self._fit, ax, seed)

    def remove_data(self) -> None:
        """Forget the training rows. Summaries and predictions for new rows still work.

        A group of one row is then predicted as a new one, and the columns of a dropped factor are
        numbered in place of its labels. This is all that stays beside the estimates and the
        formula:

        - of groups with several rows, and of relatives without any: their labels, effects and any
          group means;
        - of all groups together: the shape of their distribution, on 64 points;
        - of kept terms: the levels of factors; summaries that the formula asks for, such as
          ``max(x)``; the knots of ``bs``, ``ns`` and ``cr``, which include the range;
        - of kept smooths: a rough range, and knots that are means of three values, or of fewer if
          x has under 3k distinct ones;
        - of a Cox model: the event times, the baseline hazard and the labels of the strata;
        - of a series: the visits of ``us``; a latent process with its times, if each of its values
          has several rows;
        - of imputed covariates of kept terms: their means and covariances, the means of their three
          least and greatest values, and the values of those that have at most 25.
        """
        inference = self._inference  # which is computed from the rows
        self._fit, names = without_rows(self._fit)
        for name in _CACHED:
            self.__dict__.pop(name, None)
        self._inference = inference and inference.renamed(names)
        self.params = self.params.set_axis(list(self._fit.labels.columns))
        self.model = self.model._without_rows(self._fit.candidates)  # noqa: SLF001

    def __reduce__(self) -> Any:
        fit = self._fit
        known = self._own | {"_own", *_CACHED}
        attributes = {key: value for key, value in vars(self).items() if key not in known}
        if fit.chosen_use_t is not None:
            attributes["_use_t"] = fit.chosen_use_t
        model_class, model_attributes = self.model._subclass_record()  # noqa: SLF001
        fields = {
            "model": tuple(fit.candidates._replace(given=None)),
            "fit": (fit.estimates, fit.options, fit.refitted),
            "attributes": attributes,
            "classes": (model_class, name_of(type(self), BayesAdaptiveLassoGLMMResults)),
            "model_attributes": model_attributes,
            "inference": self._inference,
        }
        return pack_with_pandas(("results", fields))
