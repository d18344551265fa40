"""The model class."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from patsy import EvalEnvironment
from statsmodels.base.model import Model

from ._design.design import Design
from ._fit.control import Record
from ._fit.estimates import Estimates
from ._fit.methods import Options
from ._input import arrays
from ._input import formula as formulas
from ._input.assemble import Labels
from ._input.intercept import without_intercept
from ._input.mundlak import split_at_means
from ._input.options import read_errors, read_family, read_start, read_updaters, refuse_unknown
from ._input.relatedness import with_relatedness
from ._input.slopes import SlopeRules, without_selection
from ._priors import Priors
from ._results import BayesAdaptiveLassoGLMMResults
from ._results.estimation import estimate
from ._results.specification import Specification
from ._util import Array, check_choice, optional, within_memory
from .families import Family
from .families._check import check_family
from .families._ordinal import for_levels
from .families._parameter import declared
from .updaters import State, Updater


class BayesAdaptiveLassoGLMM(Model):
    """A generalized linear mixed model whose fixed effects are selected by the adaptive lasso.

    Most users build it with `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family, two columns are successes and failures.
    exog : array_like, DataFrame or scipy.sparse matrix
        The candidate columns. Include the constant, which is found and never penalized.
    groups : array_like
        The group of each row. Further columns add a random intercept each.
    exog_re : array_like, optional
        The columns of the first factor's random effects. The default is an intercept.
    family : str, statsmodels family or glmmvb.families.Family, default "gaussian"
        "gaussian", "binomial", "poisson", "negativebinomial", "gamma", "ordinal",
        "beta", "betabinomial", "tweedie" or "student". Zero-inflated and hurdle families are
        in `glmmvb.families`.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its logarithm is added to the linear predictor. Needs the log link.
    freq_weights : array_like, optional
        How many times each row occurs within its groups.
    var_weights : array_like, optional
        Each row's precision: its dispersion is the scale divided by this. For the
        gaussian, gamma, student and tweedie families.
    unpenalized : list of str or int, optional
        Terms or columns that always stay.
    priors : Priors, optional
        Hyperparameters.
    missing : {"drop", "raise"}
        What to do with rows that miss a value.
    select : {"terms", "columns"}
        Whether a term of several columns enters whole.
    heredity : bool, default False
        Keep an interaction only together with the terms that it contains. In the array
        route, a term named "a:b" contains those named "a" and "b".
    mundlak : bool, default False
        Estimate each term's effect within groups. Its group means become a further
        candidate, such as ``mean(x | id)``, whose coefficient is the effect between groups.
    select_random : bool, default False
        Make the random slopes candidates too. Random intercepts stay, and a kept slope
        keeps its fixed term. In a formula, ``.`` may then stand in a random term.
    relatedness : dict, optional
        For a grouping factor's name, a DataFrame K with its levels as the index and the
        columns. Its effects then have the covariance K times the factor's variance. K may
        be singular, and may hold further levels, which are predicted from their relatives.
    terms : dict, optional
        Columns that form one term, as ``{"site": ["site_b", "site_c"]}``.

    Examples
    --------
    >>> from glmmvb import BayesAdaptiveLassoGLMM, datasets
    >>> data = datasets.load_six_cities()
    >>> model = BayesAdaptiveLassoGLMM.from_formula(
    ...     "wheeze ~ age + smoke + (1 | id)", data, family="binomial", unpenalized=["smoke"]
    ... )
    >>> model.fit().selected
    ['smoke']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        unpenalized: Any = None,
        priors: Priors | None = None,
        missing: str = "drop",
        select: str = "terms",
        heredity: bool = False,
        mundlak: bool = False,
        select_random: bool = False,
        relatedness: Mapping[str, Any] | None = None,
        terms: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(BayesAdaptiveLassoGLMM.__init__, unknown, BayesAdaptiveLassoGLMM)
        options = _options(family, priors, missing, select, heredity, mundlak)
        rules = _slope_rules(select_random, options)
        vectors = {"offset": offset, "exposure": exposure}
        vectors |= {"freq_weights": freq_weights, "var_weights": var_weights}
        with within_memory("The design"):
            parts = arrays.from_arrays(
                endog, exog, groups, exog_re, options.family,
                vectors=vectors, terms=terms, unpenalized=unpenalized, missing=missing, rules=rules,
            )  # fmt: skip
            self._attach(*_completed(*parts, options, relatedness))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        re_formula: str | None = None,
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        unpenalized: Any = None,
        priors: Priors | None = None,
        missing: str = "drop",
        select: str = "terms",
        heredity: bool = False,
        mundlak: bool = False,
        select_random: bool = False,
        relatedness: Mapping[str, Any] | None = None,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> "BayesAdaptiveLassoGLMM":
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula, which may also hold lme4's random terms such as
            ``(1 + x | g)``, ``offset(...)``, and ``.`` for all other columns. It is
            Python code: never take one from someone that you do not trust.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        groups : str or array_like, optional
            The first grouping factor, as in MixedLM.
        re_formula : str, optional
            The random effects of `groups`. The default is an intercept.
        offset, exposure, freq_weights, var_weights : str or array_like, optional
            A column's name, or values; see the class.
        family, unpenalized, priors, missing, select, heredity, mundlak, select_random, relatedness
            See the class.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where names that are not columns are looked up: 0 is the caller, 1 the
            caller's caller, and -1 nowhere.

        Returns
        -------
        BayesAdaptiveLassoGLMM
        """
        refuse_unknown(cls.from_formula, unknown, BayesAdaptiveLassoGLMM)
        options = _options(family, priors, missing, select, heredity, mundlak)
        rules = _slope_rules(select_random, options)
        if not isinstance(eval_env, Mapping):
            eval_env = {} if eval_env == -1 else EvalEnvironment.capture(eval_env or 0, 1).namespace
        vectors = {"offset": offset, "exposure": exposure}
        vectors |= {"freq_weights": freq_weights, "var_weights": var_weights}
        with within_memory("The design"):
            parts = formulas.from_formula(
                formula, data, eval_env, options.family, subset=subset, groups=groups,
                re_formula=re_formula, vectors=vectors, unpenalized=unpenalized, missing=missing,
                slopes=rules,
            )  # fmt: skip
            return cls._from_parts(*_completed(*parts, options, relatedness))

    @classmethod
    def _from_parts(
        cls, design: Design | None, labels: Labels, reader: Any, options: Options
    ) -> "BayesAdaptiveLassoGLMM":
        model = cls.__new__(cls)
        cls._attach(model, design, labels, reader, options)
        return model

    def _attach(self, design: Design | None, labels: Labels, reader: Any, options: Options) -> None:
        # Model.__init__ is not called: it copies the data, and cannot take a sparse matrix.
        self._stored, self._labels, self._reader, self._options = design, labels, reader, options
        self.endog = None if design is None else design.y
        self.exog = None if design is None else design.exog
        self.k_constant = int(labels.intercept is not None)
        names = list(labels.columns)
        self.data = SimpleNamespace(
            ynames=labels.response, xnames=names, param_names=names, cov_names=names
        )

    @property
    def _specification(self) -> Specification:
        return Specification(self._stored, self._labels, self._reader, self._options)

    @property
    def _design(self) -> Design:
        return self._specification.design

    @property
    def family(self) -> Family:
        """The family."""
        return self._options.family

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model from arrays."""
        return self._reader.formula

    def fit(
        self,
        *,
        method: str = "auto",
        penalized: bool = True,
        robust: bool = True,
        fdr: float | None = None,
        reml: bool = False,
        cov_type: str = "model",
        updaters: Iterable[Updater] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        seed: int | None = None,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        progress: bool = False,
        **unknown: Any,
    ) -> BayesAdaptiveLassoGLMMResults:
        """Select the terms and fit the model.

        Parameters
        ----------
        method : {"auto", "paper"}
            "paper" runs the algorithm as the article prints it, which can drift. It is
            there to reproduce the article.
        penalized : bool, default True
            If False, keep every column and every random slope: with the default priors,
            maximum likelihood.
        robust : bool, default True
            Allow for a model that does not hold: each term's threshold and shrinkage rise
            with its design effect, and with few groups. False trusts the model, as
            ``method="paper"`` always does.
        fdr : float, optional
            Keep the terms whose ``evidence["pvalue"]`` passes at this false discovery rate
            (Benjamini and Hochberg), in place of the default threshold. That finds more
            weak effects, and about this share of the kept terms may be false.
        reml : bool, default False
            For the normal family, estimate the variances by restricted maximum likelihood
            once the terms are chosen. Tests then use t, with Satterthwaite's df.
        cov_type : {"model", "cluster"}
            "cluster" gives cluster-robust standard errors (CR2) over the outermost groups,
            and t tests with their df. Crossed factors are clustered both ways.
        updaters : list of Updater, optional
            Each replaces the method's updater of its factor.
        start_params : array_like, optional
            Coefficients to start from. Terms at zero start out dropped.
        maxiter : int, optional
            The most iterations: by default 1000, and 500 with "paper".
        tol : float, optional
            Stop after a Newton step that moves β, Q and φ by less than this many standard
            errors (default 1e-3). With "paper", stop when no coefficient moves by more
            than this (default 1e-4).
        seed : int, default 0
            Seeds the stochastic q(r) of "paper". The default method draws nothing.
        callback : callable, optional
            Called after each iteration with a dict: that row of ``results.history``,
            and the ``state``. Return True, or raise StopIteration, to stop the fit.
        progress : bool, default False
            Show a progress bar (needs tqdm).

        Returns
        -------
        BayesAdaptiveLassoGLMMResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.
        CollinearityWarning, PerfectSeparationWarning, EstimationWarning
            For redundant columns, separation, and a variance on the boundary.
        SpecificationWarning
            If the standard errors are much too small since the model does not hold, or
            a term's effects within and between groups differ.
        """
        refuse_unknown(BayesAdaptiveLassoGLMM.fit, unknown, BayesAdaptiveLassoGLMM)
        check_choice("method", method, ("auto", "paper"))
        check_choice("penalized", penalized, (True, False))
        check_choice("robust", robust, (True, False))
        if maxiter is not None and not (isinstance(maxiter, Integral) and maxiter > 0):
            raise ValueError(f"maxiter must be a positive whole number, not {maxiter!r}.")
        if tol is not None and not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}.")
        if fdr is not None and not (isinstance(fdr, Real) and 0 < fdr < 1):
            raise ValueError(f"fdr must be a number between 0 and 1, such as 0.1, not {fdr!r}.")
        if fdr is not None and not penalized:
            raise ValueError("fdr decides which terms are kept, and penalized=False keeps all.")
        if not isinstance(seed, Integral | None):
            seed = int(np.random.default_rng(seed).integers(2**32))
        options = replace(
            self._options, method=method, updaters=read_updaters(updaters),
            maxiter=maxiter, tol=tol, seed=int(seed or 0),
            robust=bool(robust), fdr=fdr and float(fdr), **read_errors(reml, cov_type),
        )  # fmt: skip
        names = self._labels.columns
        start = None if start_params is None else read_start(start_params, names)
        with ExitStack() as stack:
            bar = None
            if progress:
                bar = stack.enter_context(optional("tqdm.auto", "progress").tqdm(desc="Fitting"))

            def observe(record: Record, state: State) -> bool:
                if bar is not None:
                    bar.set_postfix(objective=record["objective"], refresh=False)
                    bar.update()
                try:
                    return callback is not None and bool(callback(record | {"state": state}))
                except StopIteration:
                    return True

            design, support = self._design, None
            if not penalized:
                design, support = without_selection(design), np.arange(len(names))
            estimates = estimate(design, options, support, start, observe)
        return BayesAdaptiveLassoGLMMResults(self, self._specification, estimates, options)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the mean at these coefficients, with the random effects at zero.

        Parameters
        ----------
        params : array_like
            One coefficient for each column.
        exog : array_like, optional
            Rows of the design matrix. The default is the training rows with their offset.

        Returns
        -------
        ndarray
        """
        if declared(self.family):
            raise ValueError(
                "The mean may depend on the family's parameters, which only a fit knows: use "
                "results.predict(effects='zero')."
            )
        offset = self._design.offset if exog is None else 0.0
        exog = self._design.exog if exog is None else exog
        return self.family.mean(np.asarray(exog @ np.asarray(params)) + offset)


def restore_results(
    model: tuple[Any, ...], fit: tuple[Estimates, Options, bool], attributes: dict[str, Any]
) -> BayesAdaptiveLassoGLMMResults:
    """Put saved results together again, with their model."""
    built = BayesAdaptiveLassoGLMM._from_parts(*model)  # noqa: SLF001
    results = BayesAdaptiveLassoGLMMResults(built, Specification(*model), *fit)
    results.__dict__.update(attributes)
    return results


def _completed(
    design: Design, labels: Labels, reader: Any, options: Options, relatedness: Any
) -> Specification:
    """Do what both constructors do once the data are read."""
    check_family(options.family, design.y, design.frequency * design.trials)
    if relatedness is not None:
        design, labels = with_relatedness(design, labels, relatedness)
    if labels.categories is not None:
        family = for_levels(options.family, design.y, list(map(str, labels.categories)))
        options = replace(options, family=family)
        design, labels, reader = without_intercept(design, labels, reader)
    if options.mundlak:
        design, labels, reader = split_at_means(design, labels, reader)
    return Specification(design, labels, reader, options)


def _options(
    family: Any, priors: Priors | None, missing: str, select: str, heredity: bool, mundlak: bool
) -> Options:
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("select", select, ("terms", "columns"))
    check_choice("heredity", heredity, (True, False))
    check_choice("mundlak", mundlak, (True, False))
    if not isinstance(priors, Priors | None):
        raise TypeError(f"priors must be a Priors, not {type(priors).__name__}.")
    return Options(
        read_family(family), priors or Priors(), select, bool(heredity), mundlak=bool(mundlak)
    )


def _slope_rules(select_random: bool, options: Options) -> SlopeRules | None:
    check_choice("select_random", select_random, (True, False))
    return SlopeRules(options.whole_terms, options.heredity) if select_random else None
