"""The means of a factor's levels in a balanced population, and their pairwise contrasts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import studentized_range
from statsmodels.stats.multitest import multipletests, multitest_alias

from ..._display.conditional import NOTE, labelled
from ..._display.summary import Summary
from ..._display.table import interval_header, number, p_value, table
from ..._io.pandas_records import RecordedWithPandas
from ..._util import Array, check_choice
from ..._vcov.wald import critical_value, two_sided
from ..fit import Fit
from ..prediction.predictor import Predictor
from ..prediction.results import LevelPredictions, PredictionResults

_LISTED = 10  # levels, up to which the summary lists the contrasts


class MarginalMeans(RecordedWithPandas):
    """Estimated marginal means, as ``marginal_means`` returns them. Printing gives the summary."""

    def __init__(self, fit: Fit, predictor: Predictor, which: str, notes: list[str]) -> None:
        self._fit, self._predictor, self._which, self._notes = fit, predictor, which, notes
        self._prediction: PredictionResults | LevelPredictions
        if which == "mean" and fit.labels.categories is not None:
            self._prediction = LevelPredictions(predictor, fit.labels.categories)
        else:
            self._prediction = PredictionResults(predictor, which, fit.test_df(predictor.rows.exog))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_degrees" in fields:  # release 0.2 kept a method of the results
            fields["_fit"] = fields.pop("_degrees").__self__
            del fields["_after_selection"]
        self.__dict__.update(fields)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper, with a row for each level.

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
        return self._prediction.summary_frame(alpha)

    def contrasts(self, adjust: str = "tukey", *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare all pairs of levels.

        Parameters
        ----------
        adjust : str, default "tukey"
            Tukey's adjustment, or a method of statsmodels' ``multipletests``, such as "holm".
        alpha : float, default 0.05
            One minus the coverage of the intervals, which are not adjusted.

        Returns
        -------
        DataFrame
            A row such as ``a - b`` for each pair, with coef (the difference of the two
            means), std_err, z, pvalue, pvalue_adj, ci_lower and ci_upper, and df if the
            tests use t. Whichever scale the means are on, z and the p-values are those of
            the link scale, where the normal approximation is best.
        """
        check_choice("adjust", adjust, ("tukey", *multitest_alias))
        if isinstance(self._prediction, LevelPredictions):
            raise ValueError("The levels of an ordinal model are compared with which='linear'.")
        predictor, levels = self._predictor, self._predictor.rows.index
        first, second = np.triu_indices(len(levels), 1)

        def differences(values: Array, root: Array) -> tuple[Array, Array]:
            error = np.linalg.norm(root[first] - root[second], axis=1)
            change = values[first] - values[second]
            return change, np.where((error > 0) & ~np.isnan(change), error, np.nan)

        change, error = differences(predictor.eta, predictor.linear_root)
        z, df = (
            change / error,
            self._fit.test_df(predictor.rows.exog[first] - predictor.rows.exog[second]),
        )
        if self._which == "mean":
            change, error = differences(predictor.mean(), predictor.outcome_root())
        p = two_sided(z, df)
        half = critical_value(alpha, df) * error
        columns = {"coef": change, "std_err": error, "z": z, "pvalue": p}
        columns["pvalue_adj"] = _adjusted(p, z, df, len(levels), adjust)
        columns |= {"ci_lower": change - half, "ci_upper": change + half}
        names = [f"{levels[i]} - {levels[j]}" for i, j in zip(first, second)]
        frame = pd.DataFrame(columns if df is None else columns | {"df": df}, names)
        return labelled(frame, self._fit.after_selection)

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
        frame, levels = self.summary_frame(alpha), self._predictor.rows.index
        labels = frame.index.nlevels
        rows = [
            [*map(str, key if labels > 1 else [key]), *map(number, row)]
            for key, *row in frame.itertuples()
        ]
        header = [str(levels.name), *["Response"] * (labels - 1), "Mean", "Std.Err."]
        scale = "response" if self._which == "mean" else "link"
        parts = [table(f"On the {scale} scale", header + interval_header(alpha), rows, labels)]
        if 1 < len(levels) <= _LISTED and labels == 1:
            rows = [
                [
                    r.Index,
                    number(r.coef),
                    number(r.std_err),
                    *map(p_value, (r.pvalue, r.pvalue_adj)),
                ]
                for r in self.contrasts().itertuples()
            ]
            parts.append(table("Contrasts", ["", "Difference", "Std.Err.", "P", "Tukey's P"], rows))
        return Summary("Marginal Means", parts, self._notes + [NOTE] * self._fit.after_selection)

    def __repr__(self) -> str:
        return str(self.summary())


def _adjusted(p: Array, z: Array, df: Array | None, levels: int, method: str) -> Array:
    """Adjust the p-values of the pairs that have a test."""
    adjusted, known = np.full(len(p), np.nan), ~np.isnan(p)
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
