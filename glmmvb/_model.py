"""The model class."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import Model

from ._conflicts import FDR, UNPENALIZED, conflict
from ._design.design import Design, main_only
from ._fit.estimates import Estimates
from ._fit.options import Options
from ._io.files import (
    Copying,
    class_named,
    dump_attributes,
    load_attributes,
    name_of,
    pack_with_pandas,
)
from ._io.old_releases import model_fields
from ._optimize.loop import Record
from ._postfit.cross_validation import CrossValidationResults, cross_validate
from ._postfit.debias.inference import Inference
from ._postfit.estimation import fit_model, warn_of
from ._priors import Priors
from ._progress import Progress
from ._results import BayesAdaptiveLassoGLMMResults
from ._specification.finishing import with_all_rows
from ._specification.imputations import read_tables
from ._specification.options import (
    own_keywords,
    read_errors,
    read_rule,
    read_start,
    read_updaters,
    refuse_unknown,
)
from ._specification.routes import (
    GIVEN,
    KEYWORDS,
    FormulaCall,
    ModelData,
    constructor_keywords,
    noting_keywords,
    specify_arrays,
    specify_formula,
)
from ._specification.specification import Specification
from ._util import Array, check_choice
from .families import Family
from .families._base import traits
from .families._parameter import declared
from .updaters import State, Updater

# The attributes of every model. Any other is a subclass's, or was added by the user.
_BASE_ATTRIBUTES = {"_specification", "endog", "exog", "k_constant", "data"}


class BayesAdaptiveLassoGLMM(Copying, Model):
    """A generalized linear mixed model whose fixed effects are selected by the adaptive lasso.

    Most users build it with `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family, two columns are successes and failures. For a
        survival family they are time and event, and three are start, stop and event.
    exog : array_like, DataFrame or scipy.sparse matrix
        The candidate columns. Include the constant, which is found and never penalized.
    groups : array_like
        The group of each row. Further columns add a random intercept each.
    exog_re : array_like, optional
        The columns of the first factor's random effects. The default is an intercept.
    family : str, statsmodels family or glmmvb.families.Family, default "gaussian"
        "gaussian", "binomial", "poisson", "quasipoisson", "negativebinomial", "gamma",
        "ordinal", "beta", "betabinomial", "tweedie", "student", "cox", "weibull" or "lognormal".
        Zero-inflated and hurdle families are in `glmmvb.families`.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its logarithm is added to the linear predictor. Needs the log link.
    freq_weights : array_like, optional
        How many times each row occurs within its groups.
    var_weights : array_like, optional
        Each row's precision: its dispersion is the scale divided by this. For the
        gaussian, gamma, quasipoisson, student and tweedie families.
    unpenalized : list of str or int, optional
        Terms or columns that always stay.
    priors : Priors, optional
        Hyperparameters.
    missing : {"drop", "raise", "impute"}, optional
        What to do with rows that miss a value. By default a candidate is tested on the rows that
        have it, and only a kept term costs rows; until then `exog` has a mean in its gaps. "drop"
        leaves out a row for a gap in any candidate. "impute" needs `from_formula`. It fills the
        covariates 20 times, and the fit pools those `imputations`.
    select : {"terms", "columns"}
        Whether a term of several columns enters whole.
    heredity : bool, optional
        Keep an interaction or a power only together with the terms that it contains, so that the
        selection does not depend on where a covariate's zero lies. That is the default, except
        under ``method="paper"``. From arrays, a term named "a:b" contains those named "a" and "b".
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
    residual : str, optional
        For the gaussian family and `from_formula`, the covariance of the errors within groups:
        ``"ar1(t | g)"`` for a correlation that falls with the time between two rows,
        ``"us(visit | g)"`` for any covariance of the visits, or ``"cs(visit | g)"`` for one
        correlation. The model then needs no random term.
    zero_formula, dispersion_formula : str, optional
        For `from_formula`, further predictors such as ``"~ a + b"`` or ``"~ ."``, without random
        terms. The first is the logit of ``zero_prob`` in a zero-inflated or a hurdle family. The
        second is the logarithm of the family's scale, theta, phi or sigma. Their terms are
        candidates like the others, and are named ``zero~a`` and ``dispersion~a``.
    fields : dict, optional
        What the family needs to know of each row beside its response; see `families.Field`. Without
        a formula it also gives limits and strata, as in ``{"lower": 0}`` or ``{"strata": sex}``.
    terms : dict, optional
        Columns that form one term, as ``{"site": ["site_b", "site_c"]}``.

    Attributes
    ----------
    results_class : type
        What `fit` returns. A subclass may set it to its own subclass of the results.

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

    results_class: type[BayesAdaptiveLassoGLMMResults] = BayesAdaptiveLassoGLMMResults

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
        missing: str | None = None,
        select: str = "terms",
        heredity: bool | None = None,
        mundlak: bool = False,
        select_random: bool = False,
        relatedness: Mapping[str, Any] | None = None,
        residual: str | None = None,
        zero_formula: str | None = None,
        dispersion_formula: str | None = None,
        fields: Mapping[str, Any] | None = None,
        terms: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        arguments = locals()
        refuse_unknown(BayesAdaptiveLassoGLMM.__init__, unknown, BayesAdaptiveLassoGLMM)
        arrays = (endog, exog, groups, exog_re, terms)
        keywords = {k: arguments[k] for k in KEYWORDS}
        call: FormulaCall | None = vars(self).get("_formula_call")
        self._attach(call.arriving(arrays, keywords) if call else specify_arrays(*arrays, keywords))

    @classmethod
    @noting_keywords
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
        missing: str | None = None,
        select: str = "terms",
        heredity: bool | None = None,
        mundlak: bool = False,
        select_random: bool = False,
        relatedness: Mapping[str, Any] | None = None,
        residual: str | None = None,
        zero_formula: str | None = None,
        dispersion_formula: str | None = None,
        fields: Mapping[str, Any] | None = None,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> "BayesAdaptiveLassoGLMM":
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula, which may also hold lme4's random terms such as
            ``(1 + x | g)``, a latent process ``ar1(0 + t | g)``, smooths ``s(x, by=f, k=10)``,
            ``strata(f)``, ``offset(...)``, and ``.`` for all other columns. Its response may be
            ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``censored(y, lower=, upper=)``.
            It is Python code: never take one from someone that you do not trust.
        data : DataFrame, dict or list
            A pandas or polars frame, or a dict of columns. A list of them holds multiple
            imputations, which get one selection and are pooled by Rubin's rules.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        groups : str or array_like, optional
            The first grouping factor, as in MixedLM.
        re_formula : str, optional
            The random effects of `groups`. The default is an intercept.
        offset, exposure, freq_weights, var_weights : str or array_like, optional
            A column's name, or values; see the class.
        family, unpenalized, priors, missing, select, heredity, mundlak, select_random
            See the class.
        relatedness, residual, zero_formula, dispersion_formula, fields
            See the class. A field may be a column's name.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where names that are not columns are looked up: 0 is the caller, 1 the
            caller's caller, and -1 nowhere.
        **unknown
            The keywords of a subclass's own ``__init__``, which is called with them; and the
            formula of any further predictor that your own family declares in a `Parameter`.

        Returns
        -------
        BayesAdaptiveLassoGLMM
        """
        arguments = locals()
        given = unknown.pop(GIVEN)
        keywords = {name: arguments[name] for name in KEYWORDS}
        keywords |= {name: unknown.pop(name) for name in own_keywords(family) & unknown.keys()}
        has_own_init = cls.__init__ is not BayesAdaptiveLassoGLMM.__init__
        if not has_own_init:
            refuse_unknown(cls.from_formula, unknown, BayesAdaptiveLassoGLMM)
        if not isinstance(eval_env, Mapping):  # the caller is two frames up, past the decorator
            eval_env = {} if eval_env == -1 else EvalEnvironment.capture(eval_env or 0, 2).namespace
        tables = read_tables(data, subset)
        read = partial(specify_formula, formula, tables, eval_env, groups, re_formula)
        call = FormulaCall(read, keywords, given)
        model = cls.__new__(cls)
        cls._attach(model, call.specification)
        if has_own_init:
            model.__dict__["_formula_call"] = call
            call.run_init(model, unknown)
            del model.__dict__["_formula_call"]
        model.data.table = tables[0]
        return model

    def _attach(self, specification: Specification) -> None:
        # Model.__init__ is not called: it copies the data, and cannot take a sparse matrix.
        self._specification = specification
        self.data = ModelData(specification)
        self.endog = self.data.endog
        self.exog = self.data.exog
        self.k_constant = self.data.k_constant
        # As in statsmodels, a subclass may list here its keywords, and its attributes with rows.
        self.__dict__.setdefault("_init_keys", [])
        self.__dict__.setdefault("_data_attr", [])

    def _get_init_kwds(self) -> dict[str, Any]:
        """Return the keywords that make this model again, beside its ``endog`` and ``exog``."""
        ours = inspect.signature(BayesAdaptiveLassoGLMM.__init__).parameters
        named = [name for name in inspect.signature(type(self)).parameters if name not in ours]
        subclass_keywords = {
            key: getattr(self, key) for key in named + self._init_keys if hasattr(self, key)
        }
        return constructor_keywords(self._specification) | subclass_keywords

    def _own_attributes(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _BASE_ATTRIBUTES}

    def _subclass_record(self) -> tuple[str | None, dict[str, bytes]]:
        """Return the name of the subclass and its attributes, as saved results hold them."""
        return name_of(type(self), BayesAdaptiveLassoGLMM), dump_attributes(self._own_attributes())

    def _on_rows_of(self, specification: Specification) -> "BayesAdaptiveLassoGLMM":
        """Return the model of some results, whose arrays have the rows that were fitted."""
        if specification.given is None:
            return self
        model = copy.copy(self)
        model._attach(specification)  # noqa: SLF001
        model.data.table = self.data.table
        return model

    def _without_rows(self, specification: Specification) -> "BayesAdaptiveLassoGLMM":
        """Return a copy for ``remove_data``, with None for each attribute that may hold rows."""
        model = copy.copy(self)
        model._attach(specification)  # noqa: SLF001
        for name, value in self._own_attributes().items():
            shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
            if name in self._data_attr or shape[:1] >= (specification.labels.n_rows,):
                setattr(model, name, None)
        return model

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) is not BayesAdaptiveLassoGLMM:
            return super().__reduce_ex__(protocol)
        state = self.__getstate__()
        return *pack_with_pandas(("model", {"parts": state.pop("_specification")})), state

    def __getstate__(self) -> dict[str, Any]:
        state = self._own_attributes() | {"_specification": self._specification}
        return state | ({"_given": self._specification.given} if self._specification.given else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = state.pop("_given", None)
        self.__dict__.update(model_fields(state))
        self._attach(self._specification._replace(given=given))

    @property
    def _options(self) -> Options:
        return self._specification.options

    @property
    def _design(self) -> Design:
        """The design behind `endog` and `exog`. statsmodels expects one, so it is the first."""
        return self._specification.designs[0]

    @property
    def family(self) -> Family:
        """The family."""
        return self._options.family

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model from arrays."""
        return self._specification.reader.formula

    @property
    def imputations(self) -> list[pd.DataFrame]:
        """The covariates of the fitted rows in each table of ``missing="impute"``, at seed 0.

        The list is empty if nothing was imputed here, and after ``remove_data``.
        """
        imputations = self._specification.imputations
        return [] if imputations is None or imputations.gaps is None else imputations.gaps.frames()

    def fit(
        self,
        *,
        method: str = "auto",
        penalized: bool = True,
        robust: bool = True,
        fdr: float | None = None,
        reml: bool | None = None,
        cov_type: str | None = None,
        cluster: Any = None,
        updaters: Iterable[Updater] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        seed: int | None = None,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        progress: bool | None = None,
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
            the fit of lme4.
        robust : bool, default True
            Allow for a model that does not hold: each term's threshold and shrinkage rise
            with its design effect, and with few groups. False trusts the model, as
            ``method="paper"`` always does.
        fdr : float, optional
            Keep the terms whose ``evidence["pvalue"]`` passes at this false discovery rate
            (Benjamini and Hochberg), in place of the default threshold. That finds more
            weak effects, and about this share of the kept terms may be false.
        reml : bool, optional
            By default the variances of the normal family are those of restricted maximum
            likelihood, wherever the other options allow it. The selection, ``llf``, ``aic`` and
            ``bic`` rest on maximum likelihood. True makes these three restricted too, and False is
            maximum likelihood throughout.
        cov_type : {"model", "cluster"}, optional
            The model's standard errors, or cluster-robust ones (CR2) with their df. By default
            each coefficient takes whichever gives the wider interval. The default is "cluster" if
            `cluster` is given and for the quasi-Poisson family, and else "model" under
            ``penalized=False``, ``robust=False`` or ``method="paper"``.
        cluster : str, list of str or array_like, optional
            The column whose levels are independent, or its values. It need have no random
            effect. The design effects of the selection, robust errors and the bootstrap all use
            it. The default is the outermost factors; crossed ones are clustered both ways.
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
            Seeds the imputations of ``missing="impute"``, and the stochastic q(r) of "paper".
            Nothing else is drawn.
        callback : callable, optional
            Called after each iteration with a dict: that row of ``results.history``,
            and the ``state``. Return True, or raise StopIteration, to stop the fit.
        progress : bool, optional
            Show a progress bar (needs tqdm), or none. By default one appears after a few seconds.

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
            If a term's effects within and between groups differ, or the model's standard errors
            were asked for and are much too small.
        """
        refuse_unknown(BayesAdaptiveLassoGLMM.fit, unknown, BayesAdaptiveLassoGLMM)
        kind = self.results_class
        if not (isinstance(kind, type) and issubclass(kind, BayesAdaptiveLassoGLMMResults)):
            raise TypeError("results_class must be a subclass of BayesAdaptiveLassoGLMMResults.")
        check_choice("method", method, ("auto", "paper"))
        check_choice("penalized", penalized, (True, False))
        if maxiter is not None and not (isinstance(maxiter, Integral) and maxiter > 0):
            raise ValueError(f"maxiter must be a positive whole number, not {maxiter!r}.")
        if tol is not None and not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}.")
        rule = read_rule(robust, fdr)
        if fdr is not None and not penalized:
            raise conflict(FDR, UNPENALIZED)
        if not isinstance(seed, Integral | None):
            seed = int(np.random.default_rng(seed).integers(2**32))
        model = with_all_rows(self._specification).with_seed(int(seed or 0))
        if cov_type is None and (cluster is not None or traits(self.family).quasi):
            cov_type = "cluster"
        debiased = cov_type or ("wider" if robust else "model")
        options = replace(
            self._options, method=method, updaters=read_updaters(updaters),
            maxiter=maxiter, tol=tol, seed=int(seed or 0),
            debiased=debiased if penalized and method == "auto" else None,
            **rule, **read_errors(reml, "model" if cov_type is None else cov_type, model.layout),
        )  # fmt: skip
        names = self._specification.labels.columns
        start = None if start_params is None else dict(zip(names, read_start(start_params, names)))

        def observe(record: Record, state: State) -> bool:
            try:
                return callback is not None and bool(callback(record | {"state": state}))
            except StopIteration:
                return True

        with_clusters = partial(self.data.with_clusters, cluster=cluster)
        with Progress("Fitting", show=progress):
            fit = fit_model(model, options, penalized, with_clusters, start, observe)
        warn_of(fit.estimates.notes)
        model = fit.candidates
        return self.results_class(self._on_rows_of(model), model, fit.estimates, fit.options)

    def cross_validate(
        self,
        by: str | None = None,
        folds: int = 5,
        seed: Any = 0,
        *,
        robust: bool = True,
        fdr: float | None = None,
        cluster: Any = None,
        updaters: Iterable[Updater] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidationResults:
        """Repeat the whole selection in each fold, and measure how it predicts the held-out rows.

        It compares a constant, the fit, and ``average(new_groups=True)``. A prediction uses the
        effects of the groups that have training rows, and averages over those of the others.

        Parameters
        ----------
        by : str, optional
            The factor whose groups are held out whole, or "rows" for rows within groups. The
            default is the outermost factor, or the first of several that cross.
        folds : int, default 5
        seed : int, default 0
            The same seed gives the same result however the work is spread.
        robust, fdr, cluster, updaters, progress
            As in `fit`. With `cluster`, its levels are held out by default.
        n_jobs : int, optional
            Workers, as in ``bootstrap``.

        Returns
        -------
        CrossValidationResults
            With ``summary_frame()``, ``summary()``, ``plot()``, ``predictions`` and
            ``selection_frequency``.

        Warns
        -----
        ConvergenceWarning
            If the fit of a fold did not converge.
        """
        model = self.data.with_clusters(with_all_rows(self._specification), cluster)
        options = replace(self._options, updaters=read_updaters(updaters), **read_rule(robust, fdr))
        return cross_validate(model._replace(options=options), by, folds, seed, n_jobs, progress)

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
        params = main_only(self._specification.labels.parts, np.asarray(params))
        return self.family.mean(np.asarray(exog @ params) + offset)


def restore_model(parts: Any, kind: str | None = None) -> BayesAdaptiveLassoGLMM:
    """Put a saved model together again, as the subclass named `kind` if there is one."""
    model = object.__new__(class_named(kind, BayesAdaptiveLassoGLMM))
    model._attach(Specification(*parts))
    return model


def restore_results(
    model: tuple[Any, ...],
    fit: tuple[Estimates, Options, bool],
    attributes: dict[str, Any],
    classes: tuple[str | None, str | None] = (None, None),
    model_attributes: dict[str, bytes] | None = None,
    inference: Inference | None = None,
) -> BayesAdaptiveLassoGLMMResults:
    """Put saved results together again, with their model. No subclass's ``__init__`` runs."""
    built = restore_model(model, classes[0])
    built.__dict__.update(load_attributes(model_attributes or {}))
    results = object.__new__(class_named(classes[1], BayesAdaptiveLassoGLMMResults))
    BayesAdaptiveLassoGLMMResults.__init__(results, built, Specification(*model), *fit)
    if "_use_t" in attributes:
        results.use_t = attributes.pop("_use_t")
    results.__dict__.update(attributes, _inference=inference)
    return results
