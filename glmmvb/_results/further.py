"""Fits that follow from a fit: the refit, debiasing, the average and the bootstrap."""

import math
import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeVar

from statsmodels.stats.multitest import multitest_alias
from statsmodels.tools import sm_exceptions

from .._fit.anchor import anchored
from .._inference import averaging
from .._inference.double_selection import double_selection
from .._inference.replicate import Job
from .._inference.simulation import outermost
from .._inference.wald import critical_value
from .._inference.workers import run_replicates
from .._input.assemble import find_columns
from .._input.options import read_errors
from .._util import check_choice, within_memory
from .average import AverageResults
from .base import Base
from .bootstrap import BootstrapResults
from .debias import DebiasResults, report, troubles
from .estimation import estimate

_Results = TypeVar("_Results", bound="FurtherFits")


class FurtherFits(Base):
    """The methods of the results that fit again."""

    def refit(self: _Results, *, reml: bool | None = None, cov_type: str | None = None) -> _Results:
        """Fit the selected model without a penalty, by the default method.

        Parameters
        ----------
        reml, cov_type : optional
            As in ``fit``. By default they are those of this fit.

        Returns
        -------
        BayesAdaptiveLassoGLMMResults
            With the same columns, of which the dropped ones stay 0. Its standard errors
            are still conditional on the selection.
        """
        specification, options = self._specification, self._options.for_refit()
        reml, cov_type = options.reml if reml is None else reml, cov_type or options.cov_type
        options = replace(options, **read_errors(reml, cov_type))
        estimates = estimate(specification.design, options, self._estimates.support)
        estimates = replace(estimates, slopes=self._estimates.slopes)
        return type(self)(self.model, self._candidates, estimates, options, self._after_selection)

    def debias(
        self,
        terms: Any = None,
        *,
        cov_type: str | None = None,
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> DebiasResults:
        """Estimate and test terms, kept or dropped, in a way that allows for the selection.

        Each term is refitted without a penalty beside the terms that predict the
        response and those that predict the term itself (double selection).

        Parameters
        ----------
        terms : str or list of str, optional
            Terms or columns. The default is every term, at up to one fit for each.
        cov_type : {"model", "cluster"}, optional
            "cluster" gives standard errors (CR2) that are robust to a wrong variance or
            dependence within the outermost groups. By default each column takes whichever
            gives the wider interval; after ``fit(robust=False)`` or
            ``fit(cov_type="cluster")``, the default is the fit's own.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, such as "holm" or "fdr_bh".
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DebiasResults
            With ``summary()``, ``summary_frame()`` and ``term_tests``.
        """
        check_choice("cov_type", cov_type, (None, "model", "cluster"))
        if cov_type is None:
            trusted = not self._options.robust or self._options.cov_type == "cluster"
            cov_type = self._options.cov_type if trusted else "wider"
        check_choice("adjust", adjust, (None, *multitest_alias))
        critical_value(alpha)
        design, intercept = self._specification.design, self._specification.labels.intercept
        if terms is None:
            wanted = {
                term.name: term.columns for term in design.terms if term.columns != (intercept,)
            }
        else:
            wanted = find_columns(terms, design.names, design.terms, "terms")
        if not wanted:
            raise ValueError("There is no term to debias.")
        with within_memory("A fit"):
            model = anchored(design, self._options)
            fit = model.inward(self._estimates)
            findings = double_selection(model.design, model.options, fit, wanted, cov_type)
        for message in troubles(findings):
            warnings.warn(message, sm_exceptions.EstimationWarning, stacklevel=2)
        return report(findings, self._options.family, cov_type, adjust, alpha)

    def average(self, seed: Any = 0, *, draws: int = 400) -> AverageResults:
        """Average over the models around this fit, under a spike-and-slab prior.

        Use it to predict when effects are many and modest, and to see how sure each term is.
        The share of real terms and the sizes of their effects are learnt from the data.

        Parameters
        ----------
        seed : int, default 0
            The same seed gives the same result.
        draws : int, default 400
            The number of models drawn. Four times as many halve the Monte Carlo error.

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
        if not (isinstance(draws, Integral) and draws > 0):
            raise ValueError(f"draws must be a positive whole number, not {draws!r}.")
        size = 2 * math.ceil(draws / (2 * averaging.BATCHES))
        with within_memory("The average"):
            model = anchored(self._specification.design, self._options)
            fit = model.inward(self._estimates)
            found = averaging.average(model.design, model.options, fit, seed, size)
        own = slice(len(self.params))
        found = found._replace(
            estimates=model.outward(found.estimates), term=found.term[own], errors=found.errors[own]
        )
        results = AverageResults(self._candidates, found, self._estimates.support)
        for message in results._troubles():  # noqa: SLF001
            warnings.warn(message, sm_exceptions.ConvergenceWarning, stacklevel=2)
        return results

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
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
        progress : bool, default False
            Show a progress bar (needs tqdm).

        Returns
        -------
        BootstrapResults
            With ``selection_frequency``, ``models``, ``variance_intervals()``,
            ``failures``, ``summary()`` and ``plot()``.
        """
        if not (isinstance(n_boot, Integral) and n_boot > 0):
            raise ValueError(f"n_boot must be a positive whole number, not {n_boot!r}.")
        design = self._specification.design
        job = Job(
            design=self._candidates.design if self._after_selection else design,
            kept=None if self._estimates.slopes is None else self._estimates.slopes["selected"],
            options=self._options,
            support=None if self._after_selection else self._estimates.support,
            refit=self._refitted,
            clusters=outermost(design),
            params=self.posterior.coefficients,
            roots=self.posterior.precision.roots,
            density=self._density,
            redundant=self._estimates.redundant,
        )
        if job.clusters is None and (design.frequency % 1).any():
            raise ValueError("The parametric bootstrap needs whole freq_weights.")
        outcomes = run_replicates(job, n_boot, seed, n_jobs, progress)
        results = BootstrapResults(job, self._candidates.labels, outcomes)
        if results.n_failed:
            warnings.warn(
                f"{results.n_failed} of {n_boot} replicates failed and are left out; "
                "see .failures.",
                sm_exceptions.ConvergenceWarning,
                stacklevel=2,
            )
        return results
