"""What a variable does to the response: marginal means, marginal effects, and their plot."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._display.conditional import LABEL, NOTE
from ..._display.drawing import canvas, curves
from ..._progress import counted
from ..._specification.new_rows import NewRows
from ..._util import Array, check_choice, listing
from ..._vcov.wald import is_wider
from ..._warnings import warn
from ...families._base import traits
from ..fit import Fit
from ..prediction.population import population_notes
from ..prediction.predictor import Predictor
from .average_effects import AverageEffects, Row
from .changes import EffectOptions
from .counterfactual import Counterfactual
from .covariates import covariates_of
from .estimable import counterfactual_of
from .marginal_effects import METHODS, MarginalEffects
from .marginal_means import MarginalMeans
from .reference_grid import ReferenceGrid
from .settings import Settings, categories, curve, read_by, read_factors

_SHRUNK = "They rest on shrunk coefficients; call refit() first to remove the shrinkage."


class Debiasing(NamedTuple):
    """How to allow for the selection. In the functions below, None takes the fit as it is."""

    # For some variables, the fit of all their terms: once for each kind of error.
    fits: Callable[[Sequence[str]], list[Fit]]
    errors: str


def marginal_means(
    fit: Fit, debiasing: Debiasing | None, factor: Any, by: Any, which: str, offset: float | None
) -> MarginalMeans:
    """Estimate the mean of each level of a factor, with everything else held equal."""
    compared = read_factors(covariates_of(fit), factor)
    return _means(
        fit, debiasing, compared, read_by(covariates_of(fit), by, compared), which, offset
    )


def marginal_effects(
    fit: Fit, debiasing: Debiasing | None, options: EffectOptions, columns: Sequence[str] = ()
) -> MarginalEffects:
    """Estimate the effect on the mean of each variable, or of those in these `columns`."""
    check_choice("at", options.at, ("overall", "mean"))
    check_choice("method", options.method, METHODS)
    check_choice("effects", options.effects, ("marginal", "conditional"))
    if options.effects == "conditional" and options.at == "mean":
        raise ValueError("The mean row has no group, which effects='conditional' needs.")
    covariates, own = covariates_of(fit), AverageEffects(fit, options)
    wanted = {covariates.places[name] for name in columns}
    names = [n for n in covariates.names if not wanted or wanted & covariates.columns_of([n])]
    # A date has no unit that an effect could be given in.
    left_out = [
        n
        for n in names
        if not covariates.levels(n) and n not in covariates.plain and covariates.numbers(n) is None
    ]
    rows: list[Row] = []
    caveats = _caveats(fit, debiasing) if debiasing is None else []
    for name in counted("Marginal effects", [name for name in names if name not in left_out]):
        if debiasing is None:
            rows += own.rows(name)
            continue
        fits = debiasing.fits([name])
        for first, *others in zip(*(AverageEffects(each, options).rows(name) for each in fits)):
            rows.append(next((row for row in others if is_wider(*row[3:], *first[3:])), first))
        caveats += _caveats(fits[0], debiasing)
    figures = pd.DataFrame(rows, columns=["name", "level", "effect", "error", "df"])
    problems = list(_effect_problems(figures, left_out))
    problems += population_notes(fit) if options.effects == "marginal" else []
    for message in problems:
        warn(message)
    over = ["the fitted rows"] * (options.at == "overall")
    over += ["the distribution of the random effects"] * (options.effects == "marginal")
    note = f"Effects are averaged over {' and '.join(over)}"
    note += "." if options.effects == "marginal" else ", each with its groups' fitted effects."
    keys = ["name"] if fit.labels.categories is None else ["name", "level"]
    figures = figures.set_index(keys).rename_axis([None] * len(keys))
    notes = [
        note,
        *problems,
        *[NOTE] * (fit.after_selection and not debiasing),
        *dict.fromkeys(caveats),
    ]
    return MarginalEffects(figures.astype({"effect": float, "error": float}), options.method, notes)


def _effect_problems(figures: pd.DataFrame, left_out: list[str]) -> Iterator[str]:
    if len(unknown := figures["name"][figures["effect"].isna()].unique()):
        yield (
            f"The effect of {listing(unknown)} is not defined: the formula cuts the variable into "
            "steps, it has no logarithm or no finite slope, or the data cannot tell its effect "
            "from another's."
        )
    if left_out:
        yield (
            f"The effect of {listing(left_out)} is left out, since it holds dates or a matrix. "
            "Make it a column of numbers."
        )


def plot_effect(
    fit: Fit,
    debiasing: Debiasing | None,
    variable: str,
    by: Any,
    ax: Any,
    which: str,
    alpha: float,
    offset: float | None,
) -> Any:
    """Plot the mean against one variable, with a pointwise confidence band."""
    covariates, labels = covariates_of(fit), fit.labels
    name = covariates.find(variable)
    levels = categories(covariates, name)
    shown = {name: curve(covariates, name) if levels is None else levels}
    means = _means(fit, debiasing, shown, read_by(covariates, by, shown), which, offset)
    ax = canvas(ax)
    curves(ax, means.summary_frame(alpha), is_categorical=levels is not None)
    what = f"Mean of {labels.response}" if labels.categories is None else "Probability"
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(what if which == "mean" else "Linear predictor", parse_math=False)
    kind, is_conditional = (
        "band" if levels is None else "intervals",
        fit.after_selection and not debiasing,
    )
    ax.set_title(f"With {100 * (1 - alpha):g}% {kind}" + f", {LABEL}" * is_conditional)
    return ax.figure


def _means(
    fit: Fit,
    debiasing: Debiasing | None,
    compared: Settings,
    by: Settings,
    which: str,
    offset: float | None,
) -> MarginalMeans:
    """Return the means at each combination of these values."""
    check_choice("which", which, ("mean", "linear"))
    fits = [fit] if debiasing is None else debiasing.fits([*compared, *by])
    design, support = fit.design, fits[0].estimates.support
    counterfactual, estimable = counterfactual_of(fits[0])
    grid = ReferenceGrid(counterfactual, compared | by)
    reference, n = grid.rows(), len(grid.index)
    exog, unknown = np.zeros((n, len(design.names))), ~estimable(reference)
    exog[:, support] = reference[:, : len(support)]
    level = np.average(design.offset, weights=design.frequency) if offset is None else offset
    problems = list(_dropped(counterfactual, list(compared), list(by)))
    if unknown.any():
        problems.append(
            f"The mean at {listing(grid.index[unknown])} cannot be estimated, since some "
            "combination of the variables has no rows."
        )
    for message in problems:
        warn(message)
    is_latent = which == "linear" and traits(fit.density.family).ordered
    note = (
        "Other factors have equal weights, numeric variables are at their means, and the random "
        "effects are zero."
    )
    note += f" The offset is {level:.4g}." * bool(level or design.offset.any())
    note += " The means are measured from the mean of the thresholds." * is_latent
    notes, means = [note, *problems, *_caveats(fits[0], debiasing)], None
    rows = NewRows(grid.index, exog, np.full(n, float(level)), [], [], unknown)
    for each in reversed(fits):
        predictor = (
            _latent(each, rows)
            if is_latent
            else Predictor(each.estimates, each.density.family, rows, "zero")
        )
        means = MarginalMeans(each, predictor, which, notes, len(by), means)
    assert means is not None
    return means


def _dropped(counterfactual: Counterfactual, compared: list[str], by: list[str]) -> Iterator[str]:
    """Say which differences are zero only because the fit has dropped their terms."""
    covariates, names = counterfactual.covariates, compared + by
    for name in (dropped := [name for name in names if not counterfactual.depends_on(name)]):
        yield f"The fit has dropped {name!r}, so its means are equal. To test it, use debias()."
    together = set.intersection(*(covariates.columns_of([name]) for name in names))
    is_kept = any(set(names) <= set(block.variables) for block in counterfactual.fixed)
    if len(names) > 1 and together and not (dropped or is_kept):
        yield (
            f"The fit has dropped the interaction of {listing(names)}, so on the link scale the "
            "differences are equal throughout. The marginal_means() of debias() estimates it."
        )


def _latent(fit: Fit, rows: NewRows) -> Predictor:
    """Return an ordinal fit's predictor less the mean of its thresholds, as emmeans does.

    The predictor itself has no origin: it is 0 at the reference levels.
    """
    estimates, errors = fit.estimates, fit.estimates.uncertainty
    assert errors.family is not None

    def mean_threshold(density: Any) -> Array:
        return density.family.threshold.mean()

    root = fit.density.gradient(mean_threshold) @ np.nan_to_num(errors.family)
    coefficients = np.append(fit.posterior.coefficients, mean_threshold(fit.density))
    estimates = replace(
        estimates,
        posterior=fit.posterior._replace(coefficients=coefficients),
        support=np.append(estimates.support, len(coefficients) - 1),
        uncertainty=replace(errors, coefficients=np.vstack([errors.coefficients, root])),
    )
    rows = replace(rows, exog=np.c_[rows.exog, -np.ones(len(rows.exog))])
    return Predictor(estimates, fit.density.family, rows, "zero")


def _caveats(fit: Fit, debiasing: Debiasing | None) -> list[str]:
    warned = [f"Warning: {note.message}" for note in fit.estimates.notes if note.is_warning]
    if debiasing is None:
        return [_SHRUNK] * fit.estimates.penalized + warned
    for note in fit.estimates.notes:
        warn(note.message, EstimationWarning)
    return [f"They allow for the selection. Standard errors are {debiasing.errors}.", *warned]
