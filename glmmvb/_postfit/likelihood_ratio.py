"""The likelihood-ratio test of two fits, of which one lies within the other."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from .._conflicts import LR_TEST, SMOOTH, conflict
from .._design.design import Design, Grouping, names_of, part_of
from .._design.risk_sets import RiskSets
from .._display.summary import LABEL
from .._io.records import pack
from .._specification.specification import Specification
from .._util import ROW, Array
from .._warnings import warn
from ..families import Cox, Family
from ..families._base import has_intercept, is_built_in, traits, with_fields
from ..families._check import fit_density
from ..families._density import Density, observations
from ..families._parameter import parts_of
from ..updaters._factors import SYMBOLS
from .estimation import refit
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# Check that one model lies within another, as a likelihood-ratio test needs.

_SAME = 1e-7  # of a column's length; what is left of it beside the others is rounding
# Families that become another when a parameter reaches the edge of its range.
_AT_THE_BOUNDARY = {
    "negativebinomial": {"poisson"},
    "betabinomial": {"binomial"},
    "student": {"gaussian"},
    "zero-inflated poisson": {"poisson"},
    "zero-inflated negativebinomial": {"negativebinomial", "zero-inflated poisson", "poisson"},
    "hurdle negativebinomial": {"hurdle poisson"},
}


class Nested(NamedTuple):
    """A model that was fitted by maximum likelihood."""

    design: Design
    support: Array
    family: Family

    @property
    def exog(self) -> Array:
        return self.predictor("")[0]

    def predictor(self, name: str) -> tuple[Array, Array]:
        """Return the columns and the offset of a part, or with "" those of the main predictor.

        A parameter without a formula is like one with an intercept alone.
        """
        design = self.design
        names = ("", *names_of(self.design.parts))
        if name not in names:
            return np.ones((len(design.y), int(name in parts_of(self.family)))), 0 * design.y
        part_columns = self.support[part_of(design.parts, self.support) == names.index(name)]
        further = () if design.part_offsets is None else design.part_offsets.T
        return design.dense(part_columns), (design.offset, *further)[names.index(name)]


def same_rows(first: Design, second: Design) -> bool:
    """Say whether two designs have the same responses, trials and weights, row by row."""

    def columns(design: Design) -> Array:
        record = {"var_weights": np.ones(len(design.y))} | design.response
        record.pop(ROW, None)
        return np.array([design.frequency, *(record[name] for name in sorted(record))])

    return np.array_equal(columns(first), columns(second))


def spans(outer: Array, inner: Array) -> bool:
    """Say whether every column of `inner` is a combination of those of `outer`."""
    lengths = np.linalg.norm(outer, axis=0)
    outer = outer / np.where(lengths > 0, lengths, 1)
    left = inner - outer @ np.linalg.lstsq(outer, inner, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= _SAME * np.linalg.norm(inner, axis=0)).all())


def is_on_the_boundary(full: Nested, restricted: Nested) -> bool:
    """Say whether the restriction puts a parameter at the edge of its range, as a zero variance.

    Refuse a model that is not within the other.
    """
    names = {"", *names_of(full.design.parts), *names_of(restricted.design.parts)}
    if not all(_holds_predictor(full, restricted, name) for name in names):
        raise ValueError(
            "The models are not nested: the restricted one has a fixed effect or an offset that "
            "this one lacks. Call compare_lr_test on the larger model."
        )
    if not _holds_series(full.design, restricted.design):
        raise ValueError(
            "The models are not nested: the serial correlation of the restricted one is no special "
            "case of this one's. Compare their AIC."
        )
    for grouping in restricted.design.groupings:
        if grouping.names and not any(_holds(larger, grouping) for larger in full.design.groupings):
            raise ValueError(
                f"The models are not nested: the random effects of {grouping.name!r} in the "
                "restricted one are not among this one's. Call compare_lr_test on the larger model."
            )
    counts = [sum(len(g.names) for g in model.design.groupings) for model in (full, restricted)]
    series = None if restricted.design.series else full.design.series
    is_positive = series is not None and bool((series.times % 1).any())  # as ρ is at uneven steps
    fewer = counts[0] > counts[1] or is_positive
    return _family_on_the_boundary(full.family, restricted.family) or fewer


def _holds_predictor(full: Nested, restricted: Nested, name: str) -> bool:
    (outer, offset) = full.predictor(name)
    (inner, own_offset) = restricted.predictor(name)
    if name and name not in parts_of(restricted.family) and np.ptp(outer, axis=0).any():
        raise ValueError(
            f"Within the restricted family the terms of {name}_formula are not identified, so the "
            "likelihood ratio has no chi-squared. Compare their AIC."
        )
    outer = np.c_[outer, np.ones((len(outer), int(not has_intercept(full.family))))]
    shift = (own_offset - offset) * (not np.allclose(own_offset, offset, 1e-12, 1e-12))
    return spans(outer, np.c_[inner, shift])


def _holds_series(full: Design, restricted: Design) -> bool:
    """Say whether a design can have any serial correlation of another."""
    outer = full.series
    inner = restricted.series
    if outer is None or inner is None:
        return inner is None
    groups = full.groupings[outer.factor], restricted.groupings[inner.factor]
    if outer.latent != inner.latent or not _same_levels(*groups):
        return False
    if outer.kind == inner.kind == "ar1":
        return np.allclose(outer.times, inner.times)
    same_visits = len(np.unique(outer.times + 1j * inner.times)) == len(outer.visits)
    return outer.kind != "ar1" and (inner.kind == "cs" or same_visits)


def _same_levels(first: Grouping, second: Grouping) -> bool:
    pairs = len(np.unique(first.codes.astype(np.int64) * second.n_levels + second.codes))
    return pairs == first.n_levels == second.n_levels


def _holds(outer: Grouping, inner: Grouping) -> bool:
    """Say whether one factor has the other's groups, and can have any covariance of the other."""
    if not (_same_levels(outer, inner) and _same_kinship(outer, inner)):
        return False

    def blocks(grouping: Grouping) -> list[Array]:
        return [
            grouping.exog[:, np.equal(grouping.blocks, block)] for block in set(grouping.blocks)
        ]

    return all(any(spans(large, small) for large in blocks(outer)) for small in blocks(inner))


def _same_kinship(*groupings: Grouping) -> bool:
    first, second = (grouping.relatedness for grouping in groupings)
    if first is None or second is None:
        return first is second
    probe = np.cos(np.arange(len(first.vectors)))
    return np.allclose(*(k.vectors @ (k.values * (probe @ k.vectors)) for k in (first, second)))


def _family_on_the_boundary(full: Family, restricted: Family) -> bool:
    if full.link == restricted.link:
        if restricted.name in _AT_THE_BOUNDARY.get(full.name, ()):
            return True
        if (type(full), full.name) == (type(restricted), restricted.name) and _held_alike(
            full, restricted
        ):
            return False
    raise ValueError(
        f"The models are not nested: the family {restricted.name} ({restricted.link}) is no "
        f"special case of {full.name} ({full.link}), as they are set. Compare their AIC."
    )


def _held_alike(full: Family, restricted: Family) -> bool:
    """Say whether what the larger model's family does not estimate is the same in the other."""
    held = traits(full).held if is_built_in(full) else vars(full)
    same = same_attributes(full, restricted, held)
    same &= getattr(full, "ties", None) == getattr(restricted, "ties", None)
    return same and set(traits(full).held) <= set(traits(restricted).held)


def same_attributes(first: object, second: object, names: Iterable[str]) -> bool:
    """Say whether two objects have equal numbers or arrays under these names."""
    return all(np.array_equal(getattr(first, n), getattr(second, n, np.nan)) for n in names)


# --------------------------------------------------------------------------------------------------
# Read a fit of statsmodels as the model without random effects.

_SAME_LIKELIHOOD = 0.002  # a difference of log-likelihoods that is rounding
_NOTABLE = 0.02  # and one that shows in the statistic


def read_plain_fit(results: Any, full: Nested) -> tuple[Nested, float, int]:
    """Return the model, the maximum of its log-likelihood, and its number of parameters.

    Its log-likelihood is first computed again in the larger model's family, which checks the rows,
    the weights, the family and the link at once.
    """
    if not all(hasattr(results, name) for name in ("llf", "params", "model")):
        raise TypeError(f"restricted must be the results of a fit, not {type(results).__name__}.")
    design = full.design
    family = full.family
    params = np.asarray(results.params)
    exog = np.empty((len(design.y), 0)) if results.model.exog is None else results.model.exog
    parts = (getattr(results.model, name, None) for name in ("offset", "exposure"))  # both are logs
    offset = sum((np.asarray(part) for part in parts if part is not None), np.zeros(len(exog)))
    (rows, width) = np.shape(exog)
    llf = np.nan
    plain = replace(design, exog=np.asarray(exog), offset=offset, groupings=(), series=None)
    plain = replace(plain, parts=(), part_offsets=None)
    if traits(family).baseline:
        return _plain_cox(results, Nested(plain, np.arange(width), family))
    if rows == len(design.y) and width <= params.size:
        eta = exog @ params[:width] + offset
        density = _its_density(results, params[width:], design, family, eta)
        llf = _log_likelihood(design, density, eta)[0]
    if not abs(llf - results.llf) < _SAME_LIKELIHOOD:
        raise ValueError(
            "A fit of statsmodels must have the rows, the weights, the family and the link of this "
            "fit. It may be an OLS, a GLM, a count model or an OrderedModel."
        )
    basis = linalg.orth(exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)) if width else exog
    highest = max(llf, _maximum(design, density, eta, basis))
    if highest > llf + _NOTABLE and getattr(results, "scale", 1) == 1:
        warn(
            "The fit of statsmodels is not at the maximum of its likelihood, as when alpha is held "
            f"fixed. The test uses that maximum, {highest:.2f}, in place of {llf:.2f}."
        )
    return Nested(plain, np.arange(width), family), highest, basis.shape[1] + len(density.free)


def _plain_cox(results: Any, plain: Nested) -> tuple[Nested, float, int]:
    """Read a PHReg as a model without random effects; its likelihood is computed again."""
    design = plain.design
    params = np.asarray(results.params)
    llf = np.nan
    if design.exog.shape == (len(design.y), len(params)):
        sets = RiskSets(design.response, design.frequency, cast(Cox, plain.family).ties == "efron")
        eta = design.exog @ params + design.offset
        eta = eta - eta.max()
        llf = design.frequency[sets.events] @ eta[sets.events]
        llf -= sets.counts @ np.log(sets.at_risk(design.frequency * np.exp(eta)))
    if not abs(llf - results.llf) < _SAME_LIKELIHOOD:
        raise ValueError(
            "A fit of statsmodels must be a PHReg with the rows, the strata and the ties of this "
            "fit, which are Efron's by default."
        )
    return plain, float(llf), len(params)


def _its_density(
    results: Any, further: Array, design: Design, family: Family, eta: Array
) -> Density:
    """Return the family at the parameters with which statsmodels computes its log-likelihood."""
    model = results.model
    known = traits(family)
    if known.ordered and hasattr(model, "transform_threshold_params"):
        thresholds = model.transform_threshold_params(np.asarray(results.params))[1:-1]
        if len(thresholds) == len(known.entries):
            return Density(family, 1.0, {"threshold": thresholds})
    if known.shown[0] == "theta":
        alpha = further[0] if len(further) else getattr(getattr(model, "family", 0), "alpha", 1.0)
        return Density(family, float(alpha))
    if family.has_dispersion and not known.quadratic:
        return Density(family, float(getattr(results, "scale", 1.0)))  # which is Pearson's
    observed = observations(family, design.response)
    return fit_density(Density(family), observed, design.trials * design.frequency, eta)


def _log_likelihood(design: Design, density: Density, eta: Array) -> tuple[float, Array, Array]:
    """Return the log-likelihood, with its first two derivatives in each row's predictor."""
    family = density.family
    weights = design.trials * design.frequency
    value, first, second = density.log_density(observations(family, design.response), eta)
    of_rows = with_fields(family, design.response)
    constant = design.frequency @ of_rows.log_constant(design.y, design.trials)
    return float(weights @ value + constant), weights * first, weights * second


@np.errstate(all="ignore")
def _maximum(design: Design, density: Density, eta: Array, basis: Array) -> float:
    """Maximize over the span of these orthonormal columns, and the family's parameters."""
    # In about units of their standard errors.
    basis = basis / np.sqrt(np.abs(_log_likelihood(design, density, eta)[2]).mean())
    width = basis.shape[1]
    unit = design.frequency.sum() ** -0.5

    def loss(move: Array) -> tuple[float, Array]:
        moved = density.at(density.free + unit * move[width:])
        at = eta + basis @ move[:width]
        value, first, _ = _log_likelihood(design, moved, at)
        gradient = moved.gradient(lambda near: _log_likelihood(design, near, at)[0])
        return -value, -np.append(first @ basis, unit * gradient)

    start = np.zeros(width + len(density.free))
    return -float(
        optimize.minimize(loss, start, jac=True, tol=_SAME_LIKELIHOOD).fun if len(start) else np.inf
    )


# --------------------------------------------------------------------------------------------------
# The likelihood-ratio test of two fits.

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
    for compared in (model for model in (fit, restricted) if isinstance(model, Fit)):
        compared.refuse(LR_TEST)
    if isinstance(restricted, Fit):
        _check_rows(fit.specification, restricted.specification)
        models = (
            Nested(f.design, f.estimates.support, f.options.family) for f in (fit, restricted)
        )
        reml = bool(fit.options.reml and restricted.options.reml) and _same_columns(*models)
        full = _at_its_maximum(fit, reml)
        small = _at_its_maximum(restricted, reml)
    else:
        full = _at_its_maximum(fit, reml=False)
        small = _Maximum(
            *read_plain_fit(restricted, full.model),
            exact=True, after_selection=False, restricting={}, uncounted=[],
        )  # fmt: skip
    return _test(full, small, _check_nested(full, small))


def _at_its_maximum(fit: Fit, reml: bool) -> "_Maximum":
    """Return the maximum of the likelihood, or with `reml` of the restricted one."""
    priors = fit.options.priors
    for name in fit.estimates.edf or ():
        raise conflict(LR_TEST, SMOOTH, f"the smooth {name}")
    if not all(p is None for p in (priors.wishart_df, priors.wishart_scale, priors.scale_prior)):
        raise ValueError("A fit with a prior on a variance does not maximize the likelihood.")
    if fit.estimates.penalized or fit.options.method != "auto" or bool(fit.options.reml) != reml:
        fit = refit(fit, reml)
    estimates = fit.estimates
    if estimates.status != "converged":
        raise ValueError("A fit did not converge, so its log-likelihood is not the maximum.")
    away = sorted({"coefficients", "effects"}.intersection(estimates.restricted))
    if away:
        raise ValueError(f"The updater of {SYMBOLS[away[0]]} does not maximize the likelihood.")
    model = Nested(fit.design, estimates.support, fit.options.family)
    user_updaters = fit.options.user_updaters
    return _Maximum(
        model,
        fit.llf,
        estimates.n_params,
        estimates.exact,
        fit.after_selection,
        {factor: user_updaters[factor] for factor in estimates.restricted},
        [f for f in estimates.restricted if getattr(estimates.posterior, f).n_params is None],
    )


class _Maximum(NamedTuple):
    model: Nested
    llf: float
    n_params: int
    exact: bool
    after_selection: bool
    restricting: dict[str, Any]  # the user's updaters that restrict Q or φ, by factor
    uncounted: list[str]  # the factors among those that declare no n_params


def _check_rows(first: Specification, second: Specification) -> None:
    counts = len(first.design.y), len(second.design.y)
    if counts[0] != counts[1]:
        raise ValueError(
            f"The fits are on different rows: {counts[0]:,} and {counts[1]:,}. Leave out of both "
            "the rows that miss a value for either."
        )
    # Plain row numbers say nothing: they are also what a model from arrays has.
    one, other = (pd.Index(model.labels.index) for model in (first, second))
    numbered = any(
        index.equals(pd.RangeIndex(len(index))) and not model.labels.n_missing
        for index, model in ((one, first), (other, second))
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
    one = first.exog
    other = second.exog
    if one.shape != other.shape or not spans(one, other):
        return False
    lengths = np.linalg.norm(one, axis=0)
    change = np.linalg.lstsq(one / lengths, other, rcond=None)[0] / lengths[:, None]
    return bool(abs(np.linalg.slogdet(change)[1]) < _SAME_VOLUME)


def _test(full: _Maximum, small: _Maximum, on_the_boundary: bool) -> LikelihoodRatio:
    df = full.n_params - small.n_params
    gain = full.llf - small.llf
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
