"""Make the table of marginal effects."""

from collections.abc import Iterator

import pandas as pd

from ..._display.conditional import NOTE
from ..._progress import Progress
from ..._util import check_choice, listing, mean_of
from ..._vcov.wald import is_wider
from ..._warnings import warn
from ..fit import Fit
from ..prediction.population import population_notes
from .average_effects import AverageEffects, Row
from .changes import EffectOptions
from .covariates import Covariates, covariates_of
from .debiasing import Debiasing, caveats
from .marginal_effects import METHODS, MarginalEffects
from .scales import scale_note

_OVER = {
    ("overall", "posterior"): "the fitted rows and the posteriors of their groups",
    ("overall", "marginal"): "the fitted rows and normal random effects",
    ("overall", "conditional"): "the fitted rows, each with its groups' fitted effects",
    ("mean", "posterior"): "the fitted groups",
    ("mean", "marginal"): "normal random effects",
}


def marginal_effects(
    fit: Fit, debiasing: Debiasing | None, options: EffectOptions
) -> MarginalEffects:
    """Estimate each variable's effect on the mean response."""
    check_choice("at", options.at, ("overall", "mean"))
    check_choice("method", options.method, METHODS)
    check_choice("effects", options.effects, ("posterior", "marginal", "conditional"))
    check_choice("which", options.which, ("mean", "linear"))
    if (options.at, options.effects) not in _OVER:
        raise ValueError("The mean row has no group, which effects='conditional' needs.")
    names, left_out = _variables(covariates_of(fit), debiasing)
    rows, refits = _rows(fit, debiasing, names, options)
    figures = pd.DataFrame(rows, columns=Row._fields)
    problems = list(_effect_problems(figures, left_out))
    is_mean = options.which == "mean"
    problems += population_notes(fit) if is_mean and options.effects == "marginal" else []
    for message in problems:
        warn(message)
    keys = ["name"] if fit.labels.categories is None or not is_mean else ["name", "level"]
    figures = figures.set_index(keys).rename_axis([None] * len(keys))
    note = f"Effects are averaged over {_OVER[options.at, options.effects]}."
    notes = [note + scale_note(fit, options.which), *problems]
    notes += [NOTE] * (fit.after_selection and debiasing is None)
    notes += caveats(fit, debiasing, refits)
    share = debiasing.event.share if debiasing and debiasing.event else None
    figures = figures.astype({"effect": float, "error": float, "down": float, "up": float})
    return MarginalEffects(figures, options.method, notes, share)


def _variables(covariates: Covariates, debiasing: Debiasing | None) -> tuple[list[str], list[str]]:
    """Return the variables that get an effect, and those that have no unit to give one in."""
    names = covariates.names
    if debiasing is not None and debiasing.columns is not None:
        wanted = {covariates.places[name] for name in debiasing.columns}
        if not (names := [name for name in names if wanted & covariates.columns_of([name])]):
            raise ValueError("None of the debiased terms holds a variable of the table.")
    others = (name for name in names if name not in covariates.plain)
    left_out = [n for n in others if not covariates.levels(n) and covariates.numbers(n) is None]
    return [name for name in names if name not in left_out], left_out


def _rows(
    fit: Fit, debiasing: Debiasing | None, names: list[str], options: EffectOptions
) -> tuple[list[Row], list[Fit]]:
    """Return the effects, and the further fits that they took.

    Where there are two kinds of error, each effect takes the one with the wider interval.
    """
    event = None if debiasing is None else debiasing.event
    as_fitted = [[AverageEffects(own, options, None) for own in fit.each]]
    kept, rows, refits = set(fit.estimates.support.tolist()), [], []
    with Progress("Marginal effects"):  # which counts the levels of factors too
        for name in names:
            kinds = as_fitted
            is_kept = not kept.isdisjoint(covariates_of(fit).columns_of([name]))
            if debiasing is not None and (is_kept or debiasing.columns is not None):
                fits = debiasing.fits([name])
                kinds = [[AverageEffects(own, options, event) for own in one.each] for one in fits]
                refits.append(fits[0])
            for first, *others in zip(*(_averaged(effects, name) for effects in kinds)):
                wider = (
                    row for row in others if is_wider(row.error, row.df, first.error, first.df)
                )
                rows.append(next(wider, first))
    return rows, refits


def _averaged(effects: list[AverageEffects], name: str) -> Iterator[Row]:
    """Yield a variable's effects, averaged over the rows of all completed tables."""
    return map(mean_of, zip(*(own.rows(name) for own in effects)))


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
