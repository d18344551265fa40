"""The likelihood-ratio test of two fits."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._display.conditional import LABEL
from ..._io.records import pack
from ..._specification.specification import Specification
from ..._warnings import warn
from ...updaters import Updater
from ...updaters._user_defined import SYMBOLS, user_defined
from ..estimation import refit
from ..fit import Fit
from .nesting import (
    Nested,
    is_on_the_boundary,
    same_attributes,
    same_rows,
    spans,
)
from .plain_fits import read_plain_fit

_NOISE = 0.02  # of a log-likelihood, from the quadrature and the stopping rule
_FLAT = 1e-6  # a gain that is none: the estimate itself is on the boundary
_SAME_VOLUME = 1e-6  # a difference of log-determinants that is rounding


class LikelihoodRatio(NamedTuple):
    """The three numbers of statsmodels' ``compare_lr_test``."""

    statistic: float
    pvalue: float
    df: int

    def __reduce__(self) -> Any:
        return pack(("likelihood ratio", self._asdict()))


def compare(fit: Fit, restricted: Any) -> LikelihoodRatio:
    """Test a fit against a smaller one: another `Fit`, or results of statsmodels."""
    for own in (own for own in (fit, restricted) if isinstance(own, Fit)):
        own.refuse_imputations("compare_lr_test", "wald_test()")
    if isinstance(restricted, Fit):
        _check_rows(fit.specification, restricted.specification)
        models = (
            Nested(f.design, f.estimates.support, f.options.family) for f in (fit, restricted)
        )
        reml = bool(fit.options.reml and restricted.options.reml) and _same_columns(*models)
        full, small = _at_its_maximum(fit, reml), _at_its_maximum(restricted, reml)
    else:
        full = _at_its_maximum(fit, reml=False)
        small = _Maximum(
            *read_plain_fit(restricted, full.model),
            exact=True, after_selection=False, restricting={}, uncounted=[],
        )  # fmt: skip
    return _test(full, small, _check_nested(full, small))


def _at_its_maximum(fit: Fit, reml: bool) -> "_Maximum":
    """Return the maximum of the likelihood, or with `reml` of the restricted one."""
    fit.need_likelihood("compare_lr_test", "wald_test")
    priors = fit.options.priors
    for name in fit.estimates.edf or ():
        raise ValueError(
            f"compare_lr_test does not work with the smooth {name}, whose penalty leaves the ratio "
            "no chi-squared. Use debias(), or a spline of fixed df such as ns(x, df=4)."
        )
    if not all(p is None for p in (priors.wishart_df, priors.wishart_scale, priors.scale_prior)):
        raise ValueError("A fit with a prior on a variance does not maximize the likelihood.")
    if fit.estimates.penalized or fit.options.method != "auto" or bool(fit.options.reml) != reml:
        fit = refit(fit, reml)
    estimates = fit.estimates
    if estimates.status != "converged":
        raise ValueError("A fit did not converge, so its log-likelihood is not the maximum.")
    if away := sorted({"coefficients", "effects"}.intersection(estimates.restricted)):
        raise ValueError(f"The updater of {SYMBOLS[away[0]]} does not maximize the likelihood.")
    model = Nested(fit.design, estimates.support, fit.options.family)
    own = user_defined(fit.options.updaters)
    return _Maximum(
        model,
        fit.llf,
        estimates.n_params,
        estimates.exact,
        fit.after_selection,
        {factor: own[factor] for factor in estimates.restricted},
        [f for f in estimates.restricted if getattr(estimates.posterior, f).n_params is None],
    )


class _Maximum(NamedTuple):
    model: Nested
    llf: float
    n_params: int
    exact: bool
    after_selection: bool
    restricting: dict[str, Updater]  # the user's updaters that restrict Q or φ, by factor
    uncounted: list[str]  # the factors among those that declare no n_params


def _check_rows(first: Specification, second: Specification) -> None:
    counts = len(first.design.y), len(second.design.y)
    if counts[0] != counts[1]:
        raise ValueError(
            f"The fits are on different rows: {counts[0]:,} and {counts[1]:,}. Leave out of both "
            "the rows that miss a value for either."
        )
    # Plain row numbers say nothing: they are also what a model from arrays has.
    one, other = (pd.Index(own.labels.index) for own in (first, second))
    numbered = any(
        index.equals(pd.RangeIndex(len(index))) and not own.labels.n_missing
        for index, own in ((one, first), (other, second))
    )
    if not (same_rows(first.design, second.design) and (numbered or one.equals(other))):
        raise ValueError("The fits have different rows, responses or weights, or another order.")


def _check_nested(full: _Maximum, small: _Maximum) -> bool:
    """Refuse likelihoods that cannot be compared, and say whether `small` is on the boundary."""
    if full.exact != small.exact:
        raise ValueError(
            "One log-likelihood is exact and the other a lower bound, so their difference would "
            "hold the error of that bound. Use wald_test or variance_intervals."
        )
    on_the_boundary = is_on_the_boundary(full.model, small.model)
    _check_updaters(full, small)
    return on_the_boundary


def _check_updaters(full: _Maximum, small: _Maximum) -> None:
    """Refuse unknown numbers of parameters, unless both fits have the same restriction."""
    effects = [[g.names for g in each.model.design.groupings] for each in (full, small)]
    for factor in sorted(full.restricting.keys() | small.restricting.keys()):
        first, second = (each.restricting.get(factor) for each in (full, small))
        same = type(first) is type(second) and same_attributes(first, second, vars(first))
        if same and (factor != "precision" or effects[0] == effects[1]):
            continue
        if factor in full.uncounted + small.uncounted:
            raise ValueError(
                f"The updater of {SYMBOLS[factor]} restricts a fit, so the test's degrees of "
                "freedom are not known. Let it declare n_params in what it returns."
            )
        if factor in full.restricting:
            warn(
                f"The updater of {SYMBOLS[factor]} restricts the larger model. Make sure that the "
                "smaller one is a special case of it, since that cannot be checked."
            )


def _same_columns(first: Nested, second: Nested) -> bool:
    """The restricted likelihood depends on the span of the columns, and on their volume."""
    one, other = first.exog, second.exog
    if one.shape != other.shape or not spans(one, other):
        return False
    lengths = np.linalg.norm(one, axis=0)
    change = np.linalg.lstsq(one / lengths, other, rcond=None)[0] / lengths[:, None]
    return bool(abs(np.linalg.slogdet(change)[1]) < _SAME_VOLUME)


def _test(full: _Maximum, small: _Maximum, on_the_boundary: bool) -> LikelihoodRatio:
    df, gain = full.n_params - small.n_params, full.llf - small.llf
    if df <= 0:
        raise ValueError("The restricted model must have fewer parameters than this one.")
    statistic = 2 * max(gain, 0.0)
    pvalue = special.chdtrc(df, statistic)
    if on_the_boundary:  # a chi-squared without degrees of freedom is 0
        pvalue = (pvalue + (special.chdtrc(df - 1, statistic) if df > 1 else gain < _FLAT)) / 2
    caveats = {
        f"The test is {LABEL}: a term that was kept for its effect has too small a p-value. "
        "Use debias() for it.": full.after_selection or small.after_selection,
        "Both log-likelihoods are lower bounds, so the test is approximate.": not full.exact,
        f"The larger model's log-likelihood is lower, by {-gain:.3g}, so its fit has not found "
        "the maximum.": gain < -_NOISE,
    }
    for message in filter(caveats.get, caveats):
        warn(message)
    return LikelihoodRatio(statistic, float(pvalue), df)
