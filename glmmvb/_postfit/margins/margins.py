"""What a variable does to the response: marginal means, marginal effects, and their plot."""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._display.conditional import LABEL, NOTE
from ..._display.drawing import canvas, curves
from ..._specification.new_rows import NewRows
from ..._util import Array, check_choice, listing
from ..._warnings import warn
from ...families._ordinal import Ordinal, chance
from ..fit import Fit
from ..prediction.predictor import Outcome, Predictor, mean_response
from .average_effects import AverageEffects
from .counterfactual import Counterfactual
from .covariates import Covariates
from .estimable import Estimable
from .marginal_effects import METHODS, MarginalEffects
from .marginal_means import MarginalMeans

_POINTS = 101  # of a curve
_ROUNDING = 1e-12  # of a column's size, after it was split at its group means and added up again
_SHRUNK = "They rest on shrunk coefficients; call refit() first to remove the shrinkage."


def _categories(covariates: Covariates, name: str) -> pd.Series | None:
    """Return a factor's values by their labels, or the two values of a number."""
    if (levels := covariates.levels(name)) is not None:
        return levels.values.set_axis(levels.labels)
    if (numbers := covariates.numbers(name)) is None:
        return None
    # The sum of a split column and its group means may be off in the last digits.
    size = np.nanmax(np.abs(numbers)) or 1.0
    ends = np.array([np.nanmin(numbers), np.nanmax(numbers)])
    if np.nanmax(np.abs(numbers[:, None] - ends).min(axis=1)) > _ROUNDING * size:
        return None
    whole = np.round(ends)
    ends = whole.astype(int) if np.abs(ends - whole).max() <= _ROUNDING * size else ends
    return pd.Series(ends * 1.0, ends)


def marginal_means(fit: Fit, factor: str, which: str, offset: float | None) -> MarginalMeans:
    """Estimate the mean of each level of a factor, with everything else held equal."""
    covariates = _covariates(fit)
    name = covariates.find(factor)
    if (values := _categories(covariates, name)) is None:
        raise ValueError(
            f"{name!r} is no factor and has more than two values. Use plot_effect or "
            "get_margeff for it, or make it a factor with C()."
        )
    return _means(fit, covariates, name, values, which, offset)


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: Mapping[Any, Any] | None, dummy: bool, count: bool
) -> MarginalEffects:
    """Estimate each variable's effect on the mean response, averaged over the groups."""
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, METHODS)
    counterfactual, estimable = _counterfactual(fit, _covariates(fit))
    effects = AverageEffects(
        fit.estimates, fit.density.family, counterfactual, estimable, _outcomes(fit),
        partial(_effect_df, fit), at, method, atexog or {}, dummy, count,
    )  # fmt: skip
    figures = pd.DataFrame(effects.rows(), columns=["name", "level", "effect", "error", "df"])
    keys = ["name"] if fit.labels.categories is None else ["name", "level"]
    rows = "the fitted rows and " if at == "overall" else ""
    notes = [f"Effects are averaged over {rows}the distribution of the random effects."]
    if len(unknown := figures["name"][figures["effect"].isna()].unique()):
        notes.append(
            f"The effect of {listing(unknown)} is not defined: the variable is cut into steps "
            "or has no logarithm, or the data cannot tell its effect from another's."
        )
        warn(notes[-1], ValueWarning)
    notes += [NOTE] * fit.after_selection + _caveats(fit)
    figures = figures.set_index(keys).rename_axis([None] * len(keys))
    return MarginalEffects(figures.astype({"effect": float, "error": float}), method, notes)


def plot_effect(
    fit: Fit, variable: str, ax: Any, which: str, alpha: float, offset: float | None
) -> Any:
    """Plot the mean against one variable, with a pointwise confidence band."""
    covariates, labels = _covariates(fit), fit.labels
    name = covariates.find(variable)
    values = categories = _categories(covariates, name)
    if values is None:
        if (numbers := covariates.numbers(name)) is None:
            raise ValueError(f"{name!r} holds dates. Make it a column of numbers to plot it.")
        points = np.linspace(np.nanmin(numbers), np.nanmax(numbers), _POINTS)
        values = pd.Series(points, points)
    frame = _means(fit, covariates, name, values, which, offset).summary_frame(alpha)
    ax = canvas(ax)
    curves(ax, frame, is_categorical=categories is not None)
    what = f"Mean of {labels.response}" if frame.index.nlevels == 1 else "Probability"
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(what if which == "mean" else "Linear predictor", parse_math=False)
    kind = "band" if categories is None else "intervals"
    ax.set_title(f"With {100 * (1 - alpha):g}% {kind}" + f", {LABEL}" * fit.after_selection)
    return ax.figure


def _covariates(fit: Fit) -> Covariates:
    return Covariates(fit.design, fit.specification.reader.origins())


def _counterfactual(fit: Fit, covariates: Covariates) -> tuple[Counterfactual, Estimable]:
    """Return the kept columns, followed by the redundant ones of the terms in the model."""
    support, redundant = fit.estimates.support, fit.estimates.redundant
    if fit.after_selection and len(redundant):
        kept = set(support.tolist())
        terms = (t.columns for t in fit.labels.terms if kept & set(t.columns))
        redundant = np.intersect1d(redundant, [j for columns in terms for j in columns])
    counterfactual = Counterfactual(covariates, np.append(support, redundant).astype(int))
    return counterfactual, Estimable(counterfactual.exog, len(support))


def _means(
    fit: Fit, covariates: Covariates, name: str, values: pd.Series, which: str, offset: float | None
) -> MarginalMeans:
    """Return the means at these values of a variable, which their index labels."""
    check_choice("which", which, ("mean", "linear"))
    design, support, n = covariates.design, fit.estimates.support, len(values)
    counterfactual, estimable = _counterfactual(fit, covariates)
    reference = counterfactual.reference_rows(name, values.reset_index(drop=True))
    exog, unknown = np.zeros((n, len(design.names))), ~estimable(reference)
    exog[:, support] = reference[:, : len(support)]
    level = np.average(design.offset, weights=design.frequency) if offset is None else offset
    notes = [
        "Other factors have equal weights, numeric variables are at their means, and the "
        "random effects are zero."
        + f" The offset is {level:.4g}."
        * bool(level or design.offset.any())
    ]
    problems = []
    if not counterfactual.depends_on(name):
        problems.append(
            f"The fit has dropped {name!r}, so its means are equal. To test it, use debias()."
        )
    if unknown.any():
        problems.append(
            f"The mean at {listing(values.index[unknown])} cannot be estimated, since some "
            "combination of the variables has no rows."
        )
    for message in problems:
        warn(message, ValueWarning)
    rows = NewRows(values.index.rename(name), exog, np.full(n, float(level)), [], [], unknown)
    predictor = Predictor(fit.estimates, fit.density.family, rows, "zero")
    notes += problems + _caveats(fit)
    return MarginalMeans(fit, predictor, which, notes)


def _caveats(fit: Fit) -> list[str]:
    warned = [f"Warning: {text}" for kind, text in fit.estimates.notes if kind != "remark"]
    return [_SHRUNK] * fit.estimates.penalized + warned


def _outcomes(fit: Fit) -> dict[Any, Outcome]:
    if (categories := fit.labels.categories) is None:
        return {None: mean_response}
    scores = cast(Ordinal, fit.density.family).scores
    return {label: partial(chance, score=score) for label, score in zip(categories, scores)}


def _effect_df(fit: Fit, kept: Array) -> float:
    row = np.zeros((1, len(fit.labels.columns)))
    row[0, fit.estimates.support] = kept
    return np.nan if (df := fit.test_df(row)) is None else float(df[0])
