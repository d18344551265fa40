"""The means of a factor's levels in a balanced population, and their pairwise contrasts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import studentized_range
from statsmodels.stats.multitest import multipletests, multitest_alias

from ..._display.summary import NOTE, Summary, Tidy, labelled
from ..._display.table import interval_header, number, p_value, table
from ..._fit.estimates import Estimates
from ..._io.files import RecordedWithPandas
from ..._io.old_releases import Upgraded
from ..._util import Array, check_choice
from ..._vcov.truncation import SelectionEvent, multiples, pvalue
from ..._vcov.wald import is_wider
from ...families._base import traits
from ..fit import Fit
from ..prediction.predictor import Predictor
from ..prediction.results import LevelPredictions, PredictionResults
from ..removal import without_groups
from .debiasing import truncation_of

_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]
_LISTED = 10  # levels, up to which the summary lists the contrasts


class MarginalMeans(Tidy, Upgraded, RecordedWithPandas):
    """Estimated marginal means, as ``marginal_means`` returns them. Printing gives the summary."""

    _by: int  # the last levels of the index, within which the others are compared
    _other: "MarginalMeans | None"  # the same with other errors, where those are wider
    _event: SelectionEvent | None
    _estimates: Estimates
    _use_t: bool
    _after_selection: bool

    def __init__(
        self,
        fit: Fit,
        predictor: Predictor,
        which: str,
        notes: list[str],
        by: int,
        other: "MarginalMeans | None",
        event: SelectionEvent | None,
        deviations: Array,
    ) -> None:
        self._by = by
        self._other = other
        self._event = event
        self._predictor = predictor
        self._which = which
        self._notes = notes
        vars(self).update(needs_of(fit))
        self._prediction: PredictionResults | LevelPredictions
        df = fit.test_df(predictor.rows.exog)
        room = None
        if event is not None:
            room = event.truncation(deviations[:, event.support], predictor.standard_error(False))
        if which == "mean" and fit.labels.categories is not None:
            self._prediction = LevelPredictions(predictor, fit.labels.categories, df, room)
        else:
            self._prediction = PredictionResults(predictor, which, df, _truncation=room)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper, with a row for each level.

        With several factors, or with `by`, the index has a level for each.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            For an ordinal response, each level of the factor has a row for each of the
            response's, with its probability.
        """
        frame = self._prediction.summary_frame(alpha)
        index = self._predictor.rows.index
        if len(frame) > len(index) and index.nlevels > 1:
            parts = index.repeat(len(frame) // len(index)).to_frame().T.to_numpy()
            labels = [*map(list, parts), frame.index.get_level_values(-1)]
            frame.index = pd.MultiIndex.from_arrays(labels, names=[*index.names, None])
        return frame if self._other is None else _wider(frame, self._other.summary_frame(alpha))

    def contrasts(self, adjust: str = "tukey", *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare all pairs of levels, within each level of `by`.

        Parameters
        ----------
        adjust : str, default "tukey"
            Tukey's adjustment, or a method of statsmodels' ``multipletests``, such as "holm".
            As in emmeans, the pairs within each level of `by` are one family.
        alpha : float, default 0.05
            One minus the coverage of the intervals, which are not adjusted.

        Returns
        -------
        DataFrame
            A row such as ``a - b`` for each pair, with coef (the difference of the two
            means), std_err, z, pvalue, pvalue_adj, ci_lower and ci_upper, and df if the
            tests use t. Whichever scale the means are on, z and the p-values are those of
            the link scale, where the normal approximation is best, and the interval holds the
            differences that this test does not reject. A Cox model's hazards are compared by
            their ratio, as ``a / b``.
        """
        check_choice("adjust", adjust, ("tukey", *multitest_alias))
        if isinstance(self._prediction, LevelPredictions):
            raise ValueError("The levels of an ordinal model are compared with which='linear'.")
        index = self._predictor.rows.index
        keys = [key if index.nlevels > 1 else (key,) for key in index]
        compared = index.nlevels - self._by
        families = dict[tuple[Any, ...], list[int]]()
        for place, key in enumerate(keys):
            families.setdefault(key[compared:], []).append(place)
        tables = []
        for places in families.values():
            first, second = np.array(places)[np.array(np.triu_indices(len(places), 1))]
            frame = self._pairs(first, second, alpha)
            df = frame["df"].to_numpy() if "df" in frame else None
            p = frame["pvalue"].to_numpy()
            z = frame["z"].to_numpy()
            if self._event is not None:  # Tukey's adjustment starts from the statistic
                z = np.minimum(np.abs(z), -special.stdtrit(df, p / 2))
            frame.insert(4, "pvalue_adj", _adjusted(p, z, df, len(places), adjust))
            labels = [
                (
                    (" / " if self._by_ratio else " - ").join(
                        " ".join(map(str, keys[k][:compared])) for k in (i, j)
                    ),
                    *keys[i][compared:],
                )
                for i, j in zip(first, second)
            ]
            names = ["contrast", *index.names[compared:]]
            frame.index = (
                pd.MultiIndex.from_tuples(labels, names=names)
                if self._by
                else [pair for (pair,) in labels]
            )
            tables.append(frame)
        return labelled(pd.concat(tables), self._after_selection)

    @property
    def _by_ratio(self) -> bool:
        return self._which == "mean" and traits(self._predictor.family).baseline

    def _pairs(self, first: Array, second: Array, alpha: float) -> pd.DataFrame:
        """Return the differences of these means, with their tests."""
        predictor = self._predictor

        def differences(values: Array, root: Array) -> tuple[Array, Array]:
            error = np.linalg.norm(root[first] - root[second], axis=1)
            change = values[first] - values[second]
            return change, np.where((error > 0) & ~np.isnan(change), error, np.nan)

        change, error = differences(predictor.eta, predictor.linear_root)
        z = change / error
        contrasts = predictor.rows.exog[first] - predictor.rows.exog[second]
        df = self._estimates.contrast_df(contrasts) if self._use_t else None
        is_curved = self._which == "mean" and not self._by_ratio
        if is_curved:
            change, error = differences(predictor.mean(), predictor.outcome_root())
            if predictor.further is not None:  # equal main predictors are then no equal means
                z = change / error
                is_curved = False
        room = truncation_of(self._event, self._estimates, contrasts, change)
        below, above = multiples(alpha, df, room)
        low = change - below * error
        high = change + above * error
        if is_curved:
            ends = _interval_of_difference(predictor, first, second, below, above)
            low, high = np.where(np.isnan(error), np.nan, ends)
        if self._by_ratio:
            change, low, high = np.exp([change, low, high])
            error = change * error
        columns = {"coef": change, "std_err": error, "z": z, "pvalue": pvalue(z, df, room)}
        columns |= {"ci_lower": low, "ci_upper": high}
        frame = pd.DataFrame(columns if df is None else columns | {"df": df})
        if self._other is None:
            return frame
        other = self._other._pairs(first, second, alpha)  # noqa: SLF001
        is_other = is_wider(other["std_err"], other["df"], error, df).to_numpy()
        frame.loc[is_other] = other.loc[is_other]
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the means, and for up to ten levels their contrasts.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        Summary
        """
        frame = self.summary_frame(alpha)
        levels = self._predictor.rows.index
        labels = frame.index.nlevels
        rows = [
            [*map(str, key if labels > 1 else [key]), *map(number, row)]
            for key, *row in frame.itertuples()
        ]
        header = [
            *map(str, levels.names),
            *["Response"] * (labels - levels.nlevels),
            "Mean",
            "Std.Err.",
        ]
        scale = "response" if self._which == "mean" else "link"
        parts = [table(f"On the {scale} scale", header + interval_header(alpha), rows, labels)]
        compared = (
            levels.droplevel(list(range(-self._by, 0))).nunique() if self._by else len(levels)
        )
        if 1 < compared <= _LISTED and labels == levels.nlevels:
            rows = [
                [
                    *map(str, r.Index if self._by else [r.Index]),
                    *map(number, (r.coef, r.std_err)),
                    *map(p_value, (r.pvalue, r.pvalue_adj)),
                ]
                for r in self.contrasts().itertuples()
            ]
            contrast = "Ratio" if self._by_ratio else "Difference"
            header = ["", *header[labels - self._by : labels], contrast, "Std.Err."]
            parts.append(table("Contrasts", [*header, "P", "Tukey's P"], rows, 1 + self._by))
        return Summary("Marginal Means", parts, self._notes + [NOTE] * self._after_selection)

    def __repr__(self) -> str:
        return str(self.summary())


@np.errstate(all="ignore")
def _interval_of_difference(
    predictor: Predictor, first: Array, second: Array, below: Any, above: Any
) -> tuple[Array, Array]:
    """Return the least and the greatest difference of each pair's means, within so many errors.

    The pair's two predictors go round their confidence ellipse. That meets the line on which they
    are equal just when their test does not reject, so the interval and the test agree.
    """
    linear = predictor.linear_root
    shifts = predictor.shift_root()
    gap = linear[first] - linear[second]
    level = (shifts[first] + shifts[second]) / 2
    error = np.linalg.norm(gap, axis=1)
    along = (level * gap).sum(axis=1) / error
    across = np.sqrt(np.maximum((level**2).sum(axis=1) - along**2, 0))
    both = along * np.cos(_ANGLES) + across * np.sin(_ANGLES)
    half = error * np.cos(_ANGLES) / 2

    def differences(radius: Any) -> Array:
        mean = predictor.family.mean
        eta = predictor.eta
        return mean(eta[first] + radius * (both + half)) - mean(
            eta[second] + radius * (both - half)
        )

    return differences(below).min(axis=0), differences(above).max(axis=0)


def needs_of(fit: Fit) -> dict[str, Any]:
    """Return the attributes that come from a fit. They hold no rows, since they may be pickled."""
    estimates = without_groups(fit.estimates)
    return {"_estimates": estimates, "_use_t": fit.use_t, "_after_selection": fit.after_selection}


def _wider(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of means that have the wider interval."""
    one, other = ((f["mean_ci_upper"] - f["mean_ci_lower"]).to_numpy() for f in (first, second))
    return pd.DataFrame(np.where((other > one)[:, None], second, first), first.index, first.columns)


def _adjusted(p: Array, z: Array, df: Array | None, levels: int, method: str) -> Array:
    """Adjust the p-values of the pairs that have a test."""
    adjusted = np.full(len(p), np.nan)
    known = ~np.isnan(p)
    if not known.any():
        return adjusted
    if method != "tukey":
        adjusted[known] = multipletests(p[known], method=method)[1]
        return adjusted

    degrees = np.inf if df is None else df[known]
    tail = studentized_range.sf(np.sqrt(2) * np.abs(z[known]), levels, degrees)
    # Far out, the integration is less exact than Bonferroni's bound.
    adjusted[known] = tail.clip(p[known], len(p) * p[known])
    return adjusted
