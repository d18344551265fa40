"""The table of average marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._display.summary import NOTE, Summary, Tidy
from ..._display.table import interval_header, number, p_value, table
from ..._io.files import RecordedWithPandas
from ..._progress import Progress
from ..._util import Array, check_choice, listing, mean_of
from ..._vcov.truncation import Truncation, multiples, pvalue
from ..._vcov.wald import is_wider
from ..._warnings import warn
from ..fit import Fit
from ..prediction.new_groups import population_notes
from .average_effects import AverageEffects, EffectOptions, Row
from .counterfactual import scale_note
from .covariates import Covariates, variables_of
from .debiasing import Debiasing, caveats

# As statsmodels names them, the last one's spelling included, so that scripts carry over.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_COLUMNS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]


class _ByNameOrPlace(pd.Series):
    """A Series that also takes a position, as the array of statsmodels does."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)

    def __reduce__(self) -> Any:
        return pd.Series, (pd.Series(self),)


class MarginalEffects(Tidy, RecordedWithPandas):
    """Marginal effects, as ``get_margeff`` returns them. Printing gives the summary."""

    _truncation: Truncation | None = None

    def __init__(
        self, figures: pd.DataFrame, method: str, notes: list[str], share: float | None
    ) -> None:
        if share is not None:
            down, up = figures[["down", "up"]].to_numpy().T
            self._truncation = Truncation(down, up, share)
        vars(self)["margeff"] = figures["effect"].rename(None)
        vars(self)["margeff_se"] = figures["error"].rename(None)
        self._df: Array | None = figures["df"].to_numpy() if figures["df"].notna().any() else None
        self._method = METHODS[method]
        self._notes = notes

    @property
    def margeff(self) -> pd.Series:
        """The effects, by name or by position; 0 for a variable that was dropped."""
        return _ByNameOrPlace(vars(self)["margeff"])

    @property
    def margeff_se(self) -> pd.Series:
        """The effects' standard errors, by the delta method; 0 for a dropped variable."""
        return _ByNameOrPlace(vars(self)["margeff_se"])

    @property
    def tvalues(self) -> pd.Series:
        """The z-scores, or t statistics; NaN where dropped."""
        return self.margeff / self.margeff_se.replace(0, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; NaN where dropped."""
        return pd.Series(
            pvalue(self.tvalues.to_numpy(), self._df, self._truncation), self.margeff.index
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals; NaN where dropped.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        below, above = multiples(alpha, self._df, self._truncation)
        error = self.margeff_se.replace(0, np.nan)
        return pd.DataFrame({0: self.margeff - below * error, 1: self.margeff + above * error})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and intervals, under statsmodels' column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        error = self.margeff_se.replace(0, np.nan)
        parts = [self.margeff, error, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(parts), error.index, [self._method, *_COLUMNS])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the effects of the variables that were kept.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        frame = self.summary_frame(alpha)[self.margeff_se != 0]
        labels = frame.index.nlevels
        rows = []
        for key, effect, error, z, p, low, high in frame.itertuples():
            cells = [number(effect), number(error), number(z, 2), p_value(p), number(low)]
            rows.append([*map(str, key if labels > 1 else [key]), *cells, number(high)])
        tests = ["z", "P>|z|"] if self._df is None else ["t", "P>|t|"]
        if self._truncation is not None:  # the p-value is then no tail of that law
            tests[1] = "P"
        header = ["", *["Response"] * (labels - 1), self._method, "Std.Err.", *tests]
        part = table("", header + interval_header(alpha), rows, labels)
        dropped = ["What the fit has dropped has no effect, and is not shown."]
        return Summary(
            "Marginal Effects", [part], dropped * (len(frame) < len(self.margeff)) + self._notes
        )

    def __repr__(self) -> str:
        return str(self.summary())


# --------------------------------------------------------------------------------------------------
# Make the table of marginal effects.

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
    names, left_out = _variables(variables_of(fit), debiasing)
    rows, refits = _rows(fit, debiasing, names, options)
    figures = pd.DataFrame(map(vars, rows), columns=list(Row.__annotations__))
    problems = list(_effect_problems(figures, left_out))
    is_mean = options.which == "mean"
    problems += population_notes(fit) if is_mean and options.effects == "marginal" else []
    for message in problems:
        warn(message)
    keys = ["name"] if fit.labels.categories is None or not is_mean else ["name", "level"]
    figures = figures.set_index(keys).rename_axis([None] * len(keys))
    note = f"Effects are averaged over {_OVER[options.at, options.effects]}."
    notes = [note + scale_note(fit, options.which), *problems]
    if fit.after_selection and debiasing is None:
        notes.append(NOTE)
    notes += caveats(fit, debiasing, refits)
    share = debiasing.event.share if debiasing and debiasing.event else None
    figures = figures.astype({"effect": float, "error": float, "down": float, "up": float})
    return MarginalEffects(figures, options.method, notes, share)


def _variables(covariates: Covariates, debiasing: Debiasing | None) -> tuple[list[str], list[str]]:
    """Return the variables that get an effect, and those that have no unit to give one in."""
    names = covariates.names
    if debiasing is not None and debiasing.columns is not None:
        wanted = {covariates.places[name] for name in debiasing.columns}
        names = [name for name in names if wanted & covariates.columns_of([name])]
        if not names:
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
    as_fitted = [[AverageEffects(table, options, None) for table in fit.tables]]
    kept = set(fit.estimates.support.tolist())
    rows = []
    refits = []
    with Progress("Marginal effects"):  # which counts the levels of factors too
        for name in names:
            kinds = as_fitted
            is_kept = not kept.isdisjoint(variables_of(fit).columns_of([name]))
            if debiasing is not None and (is_kept or debiasing.columns is not None):
                fits = debiasing.fits([name])
                kinds = [
                    [AverageEffects(table, options, event) for table in one.tables] for one in fits
                ]
                refits.append(fits[0])
            for first, *others in zip(*(_averaged(effects, name) for effects in kinds)):
                wider = (
                    row for row in others if is_wider(row.error, row.df, first.error, first.df)
                )
                rows.append(next(wider, first))
    return rows, refits


def _averaged(effects: list[AverageEffects], name: str) -> Iterator[Row]:
    """Yield a variable's effects, averaged over the rows of all completed tables."""
    return map(mean_of, zip(*(table.rows(name) for table in effects)))


def _effect_problems(figures: pd.DataFrame, left_out: list[str]) -> Iterator[str]:
    unknown = figures["name"][figures["effect"].isna()].unique()
    if len(unknown):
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
