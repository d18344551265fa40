"""The table of average marginal effects."""

from typing import Any

import numpy as np
import pandas as pd

from ..._display.summary import Summary, Tidy
from ..._display.table import interval_header, number, p_value, table
from ..._io.pandas_records import RecordedWithPandas
from ..._util import Array
from ..._vcov.truncation import Truncation, multiples, pvalue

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
        self._method, self._notes = METHODS[method], notes

    @property
    def margeff(self) -> pd.Series:
        """The effects, by name or by position; 0 for a variable that was dropped."""
        return _ByNameOrPlace(vars(self)["margeff"])

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors, by the delta method; 0 for a variable that was dropped."""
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
        labels, rows = frame.index.nlevels, []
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
