"""Make statsmodels' ``summary_col`` leave a dropped coefficient blank.

It formats ``params`` and ``bse`` itself, which hold 0 for a dropped column, and it offers no
hook. So its function for one model's column is wrapped. Other models pass through untouched.
"""

from functools import singledispatch
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

# Without rsquared, which would show as one unexplained number beside an adjusted one of "nan".
_SHOWN = "model", "params", "bse", "tvalues", "pvalues", "conf_int"


def blank_dropped_columns(results_class: type) -> None:
    """Register these results with ``summary_col``, if it is still built as we know it."""
    if (theirs := getattr(summary2, "_col_params", None)) is None:
        return

    def ours(results: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        shown = SimpleNamespace(**{name: getattr(results, name) for name in _SHOWN})
        cells = theirs(shown, *args, **kwargs)
        dropped = np.flatnonzero(~results.summary_frame()["selected"])
        cells.iloc[np.concatenate([2 * dropped, 2 * dropped + 1])] = ""  # two rows for each
        return cells

    either = singledispatch(theirs)
    either.register(results_class, ours)
    summary2._col_params = either  # noqa: SLF001
