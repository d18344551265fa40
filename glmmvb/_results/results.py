"""The results class. It names and documents; the work is done in `_report` and `_inference`."""

import pickle
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools import sm_exceptions

from .._fit.estimates import Estimates, Posterior
from .._fit.methods import Options
from .._inference import bootstrap as bootstrapping
from .._inference import debias as debiasing
from .._input.assemble import find_columns
from .._input.newdata import NewRows
from .._util import check_choice
from . import hypotheses, persistence, plots, rows
from .prediction import PredictionResults, Predictor, critical_value
from .summary import ratios, summarize
from .tables import Summary

if TYPE_CHECKING:
    from .._model import BayesAdaptiveLassoGLMM

_WARNINGS = {
    "convergence": sm_exceptions.ConvergenceWarning,
    "redundant": sm_exceptions.CollinearityWarning,
    "separation": sm_exceptions.PerfectSeparationWarning,
    "boundary": sm_exceptions.EstimationWarning,
}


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


class BayesAdaptiveLassoGLMMResults(LikelihoodModelResults):
    """A fitted `BayesAdaptiveLassoGLMM`. It is made by ``fit``, ``refit`` and `load`.

    Attributes
    ----------
    params : Series
        The coefficients, exactly 0 where dropped.
    scale : float
        The residual variance (normal family), the dispersion (Gamma), or else 1.
    theta : float or None
        For the negative binomial family, the θ of the variance μ + μ²/θ.
    nobs : float
        The number of observations, counting frequency weights.
    converged : bool
    n_iter : int
    method : str
    """

    model: "BayesAdaptiveLassoGLMM"

    def __init__(
        self,
        model: "BayesAdaptiveLassoGLMM",
        estimates: Estimates,
        options: Options,
        _refitted: bool = False,
    ) -> None:
        dispersion = model.family._describe(estimates.posterior.dispersion.value)
        params = pd.Series(estimates.posterior.coefficients, model._labels.columns, copy=True)
        super().__init__(model, params, scale=dispersion.get("scale", 1.0))
        self._estimates, self._options, self._refitted = estimates, options, _refitted
        self.theta = dispersion.get("theta")
        self.nobs = estimates.nobs
        self.df_model = len(estimates.support) - model.k_constant
        self.df_resid = estimates.nobs - len(estimates.support)
        self.converged = estimates.status == "converged"
        self.n_iter = len(estimates.history["objective"])
        self.method = options.method
        self._own = set(vars(self))

    def _warn(self) -> None:
        for kind, message in self._estimates.notes:
            if kind in _WARNINGS:  # a remark appears in the summary alone
                warnings.warn(message, _WARNINGS[kind], stacklevel=4)

    @property
    def _after_selection(self) -> bool:
        return self._estimates.penalized or self._refitted

    @property
    def _grouped(self) -> bool:
        return self._options.select == "terms" and self.method == "auto"

    # Estimates

    @property
    def posterior(self) -> Posterior:
        """The six factors: coefficients, effects, precision, shrinkage, dispersion and shape."""
        return self._estimates.posterior

    @property
    def selected(self) -> list[str]:
        """The names of the non-zero columns, without the constant."""
        labels = self.model._labels
        kept = np.flatnonzero(self.posterior.coefficients)
        return [labels.columns[j] for j in kept if j != labels.intercept]

    @property
    def shrinkage(self) -> pd.Series:
        """E[λ] for each column: 0 if it is unpenalized, and shared within a term."""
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
        """The z-scores; NaN where dropped."""
        return self.params / self.bse.replace(0, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, conditional on the selection; NaN where dropped."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates; a lower bound if q(b) is approximate."""
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """AIC, counting the kept coefficients, the covariance parameters and the dispersion."""
        return -2 * self.llf + 2 * self._estimates.n_params

    @property
    def bic(self) -> float:
        """BIC, with the count of `aic` and the number of observations."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._estimates.n_params

    @property
    def history(self) -> pd.DataFrame:
        """One row for each iteration, with the ``objective``, and ``reentry`` where it may fall."""
        return pd.DataFrame(self._estimates.history).set_index("iteration")

    @cached_property
    def random_terms(self) -> dict[str, RandomTerm]:
        """For each grouping factor, ``.cov``, ``.mean`` and ``.sd`` as DataFrames."""
        labels, effects, terms = self.model._labels, self.posterior.effects, {}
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

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, with zeros where dropped.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As in statsmodels. `column` also takes names.

        Returns
        -------
        DataFrame or ndarray
            Beyond 3,000 columns, the whole matrix is a sparse DataFrame.
        """
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        cov = hypotheses.covariance(self, r_matrix, column, other)
        return cov if scale is None else cov * (scale / self.scale)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald intervals, conditional on the selection; both ends are 0 where dropped.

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
        half = critical_value(alpha) * self.bse
        table = pd.DataFrame({0: self.params - half, 1: self.params + half})
        return (
            table if cols is None else table.loc[list(find_columns(cols, table.index, (), "cols"))]
        )

    # Tests

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, conditional on the selection.

        Parameters
        ----------
        r_matrix, cov_p, use_t
            As in statsmodels: a string such as ``"age = 0"``, a matrix, or a pair.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.Plain(self).t_test(hypotheses.constraints(self, r_matrix), cov_p, use_t)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, conditional on the selection.

        Parameters
        ----------
        r_matrix, *args, scalar, **kwargs
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        pair = hypotheses.rescaled(self, hypotheses.constraints(self, r_matrix), args or kwargs)
        return hypotheses.Plain(self).wald_test(pair, *args, scalar=scalar, **kwargs)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term, conditional on the selection. A dropped term's row is NaN.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels. The statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return hypotheses.term_tests(self, skip_single, extra_constraints, combine_terms)

    # Tables

    def summary(self, alpha: float = 0.05, *, show_dropped: bool | None = None) -> Summary:
        """Summarize the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        show_dropped : bool, optional
            List the dropped columns. By default they are listed in a model of up to
            20 columns, and counted in a larger one.

        Returns
        -------
        Summary
            Print it, or call ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        return summarize(self, alpha, show_dropped)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give an odds_ratio, rate_ratio, hazard_ratio or mean_ratio in place of coef,
            with its interval and its delta-method standard error.

        Returns
        -------
        DataFrame
            The columns coef, std_err, z, pvalue, ci_lower, ci_upper, shrinkage and
            selected. A dropped column has no standard error, test or interval.
        """
        error = self.bse.replace(0, np.nan)
        half = critical_value(alpha) * error
        kept = np.isin(np.arange(len(error)), self._estimates.support)
        columns = {"coef": self.params, "std_err": error, "z": self.tvalues, "pvalue": self.pvalues}
        columns |= {"ci_lower": self.params - half, "ci_upper": self.params + half}
        frame = pd.DataFrame(columns | {"shrinkage": self.shrinkage, "selected": kept})
        return ratios(frame, self.model.family) if exponentiate else frame

    # Rows

    def get_prediction(
        self,
        exog: Any = None,
        *,
        effects: str = "conditional",
        which: str = "mean",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """Predict, with standard errors and intervals for the mean.

        Parameters
        ----------
        exog, effects, which, groups, exog_re, offset, exposure
            As in `predict`.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
            For a new group, the interval includes the spread of the random effects.
        """
        check_choice("effects", effects, ("conditional", "zero", "marginal"))
        check_choice("which", which, ("mean", "linear"))
        model, labels = self.model, self.model._labels
        if exog is not None:
            new = model._reader.read(
                labels, exog, effects, groups, exog_re, offset=offset, exposure=exposure
            )
        elif any(given is not None for given in (groups, exog_re, offset, exposure)):
            raise ValueError(
                "groups, exog_re, offset and exposure describe new rows: pass exog too."
            )
        else:
            new = NewRows.from_design(model._design, labels.index)
        return PredictionResults(Predictor(self._estimates, model.family, new, effects), which)

    def predict(
        self,
        exog: Any = None,
        *,
        effects: str = "conditional",
        which: str = "mean",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            A table for a model from a formula, else a matrix. The default is the
            training rows. A row with a missing value gives NaN.
        effects : {"conditional", "zero", "marginal"}
            Use each group's posterior mean (0 for a new group), set the random effects
            to zero, or average the response over them.
        which : {"mean", "linear"}
            The response scale (a probability for the binomial), or the link scale.
        groups, exog_re, offset, exposure : array_like, optional
            For the new rows, if the fit got them as arrays. Without `groups`, the rows
            of a model from arrays belong to new groups.

        Returns
        -------
        Series
        """
        return self.get_prediction(
            exog, effects=effects, which=which, groups=groups,
            exog_re=exog_re, offset=offset, exposure=exposure,
        ).predicted_mean  # fmt: skip

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each fitted row, at the posterior mean of its random effects."""
        return rows.fitted(self)

    @property
    def resid_response(self) -> pd.Series:
        """The response (a proportion for the binomial) less `fittedvalues`."""
        return self.model._design.y - self.fittedvalues

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals; as in statsmodels' GLM, they are not divided by the scale."""
        return rows.pearson(self)

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals; as in statsmodels' GLM, they are not divided by the scale."""
        return rows.deviance(self)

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
            For the binomial family, the number of successes.
        """
        return rows.simulate(self, n_sim, conditional, seed)

    # Further fits

    def refit(self) -> "BayesAdaptiveLassoGLMMResults":
        """Fit the selected model without a penalty, by the default method.

        Returns
        -------
        BayesAdaptiveLassoGLMMResults
            With the same columns, of which the dropped ones stay 0. Its standard errors
            are still conditional on the selection.
        """
        results = self.model._fit(self._options.for_refit(), self._estimates.support)
        results._refitted = self._after_selection
        return results

    def debias(
        self,
        terms: Any = None,
        *,
        cov_type: str = "model",
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> debiasing.DebiasResults:
        """Estimate and test terms, kept or dropped, in a way that allows for the selection.

        Each term is refitted without a penalty beside the terms that predict the
        response and those that predict the term itself (double selection).

        Parameters
        ----------
        terms : str or list of str, optional
            Terms or columns. The default is every term, at up to one fit for each.
        cov_type : {"model", "cluster"}
            "cluster" gives standard errors that are robust to a wrong variance or
            dependence within the outermost groups.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, such as "holm" or "fdr_bh".
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DebiasResults
            With ``summary()``, ``summary_frame()`` and ``term_tests``.
        """
        return debiasing.debias(self, terms, cov_type, adjust, alpha)

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> bootstrapping.BootstrapResults:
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
        progress : bool, default False
            Show a progress bar (needs tqdm).

        Returns
        -------
        BootstrapResults
            With ``selection_frequency``, ``models``, ``variance_intervals()``,
            ``failures``, ``summary()`` and ``plot()``.
        """
        return bootstrapping.bootstrap(self, n_boot, seed, n_jobs, progress)

    # Plots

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
        return plots.coefficients(self, ax, alpha)

    def plot_shrinkage(self, ax: Any = None) -> Any:
        """Plot E[λ] of each penalized term.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.shrinkage(self, ax)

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
        return plots.random_effects(self, ax, factor, effect, alpha)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Plot the objective at each iteration.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.convergence(self, ax)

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
        return plots.residuals(self, ax, seed)

    # Saving

    def remove_data(self) -> None:
        """Forget the training rows. Summaries and predictions for new rows still work."""
        model = self.model
        self.model = model._from_parts(
            None, replace(model._labels, index=None), model._reader, model._options
        )
        self._estimates = replace(self._estimates, predictor=None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results. If that fails, a file that exists is left whole.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave the training rows out of the file. These results keep theirs.
        """
        saved = self._from_contents(self._contents())
        if remove_data:
            saved.remove_data()
        persistence.write(fname, pickle.dumps(saved, protocol=4))

    @classmethod
    def load(cls, fname: Any) -> "BayesAdaptiveLassoGLMMResults":
        """Load saved results. The file is a pickle, which can run code: it must be trusted.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        BayesAdaptiveLassoGLMMResults
        """
        try:
            loaded = pickle.loads(
                fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
            )
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{fname} is damaged, or holds no saved results: {error}") from error
        if not isinstance(loaded, cls):
            raise ValueError(f"{fname} holds a {type(loaded).__name__}, not glmmvb results.")
        return loaded

    def _contents(self) -> dict[str, Any]:
        model, known = self.model, self._own | {"_own", "random_terms", "random_effects"}
        return {
            "model": (model._stored, model._labels, model._reader, model._options),
            "fit": (self._estimates, self._options, self._refitted),
            "attributes": {key: value for key, value in vars(self).items() if key not in known},
        }

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> "BayesAdaptiveLassoGLMMResults":
        from .._model import BayesAdaptiveLassoGLMM

        results = cls(BayesAdaptiveLassoGLMM._from_parts(*contents["model"]), *contents["fit"])
        results.__dict__.update(contents["attributes"])
        return results

    def __reduce__(self) -> Any:
        return persistence.pack(self._contents())
