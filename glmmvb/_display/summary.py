"""A summary in each format, and the remarks that several summaries share."""

import csv
import html
import io
import re
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._design.design import prefix
from .._io.files import RecordedWithPandas
from .._io.old_releases import Upgraded
from ..families import Family
from ..families._parameter import parts_of
from .table import Table, as_latex, as_text

# --------------------------------------------------------------------------------------------------
# A summary that prints as text, HTML, LaTeX and CSV, with every name escaped.

_STYLES = {
    "l": "text-align: left; padding: 0.1em 0.5em; max-width: 20em; overflow-wrap: break-word",
    "r": "text-align: right; padding: 0.1em 0.5em; white-space: nowrap",
    "caption": "text-align: left; padding: 0.8em 0.5em 0.2em; font-weight: bold; white-space: pre",
}
_FORMULA = re.compile(r"^(?=\s*[-+=@])(?!-([\d.]+(e[-+]\d+)?|inf)$)")  # but no negative number
_TIDY = "coef", "std_err", "pvalue", "ci_lower", "ci_upper"
# The tables of means and of marginal effects have statsmodels' names, on which scripts rely.
_SHARED_NAMES = {
    **dict.fromkeys(["mean", "dy/dx", "d(lny)/d(lnx)", "dy/d(lnx)", "d(lny)/dx"], "coef"),
    **dict.fromkeys(["mean_se", "Std. Err."], "std_err"),
    **dict.fromkeys(["mean_ci_lower", "Conf. Int. Low"], "ci_lower"),
    **dict.fromkeys(["mean_ci_upper", "Cont. Int. Hi."], "ci_upper"),
    "Pr(>|z|)": "pvalue",
}


def ratios(frame: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Exponentiate a table of coefficients, for a link under which that has a meaning."""
    names = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "log": "rate_ratio"}
    if family.link not in names:
        raise ValueError(f"With the {family.link} link, exp(coef) is not a ratio of anything.")
    with np.errstate(over="ignore"):
        logs = frame.columns.intersection(["coef", "ci_lower", "ci_upper", "shrunk"])
        frame = frame.assign(**{name: np.exp(frame[name]) for name in logs})
    frame["std_err"] *= frame["coef"]
    by_family = dict.fromkeys(["gamma", "tweedie", "quasipoisson"], "mean_ratio")
    by_family |= {"cox": "hazard_ratio", "weibull": "time_ratio", "lognormal": "time_ratio"}
    name = by_family.get(family.name, names[family.link])
    # Those of a further predictor are ratios of something else, such as the odds of a zero.
    if frame.index.str.startswith(tuple(map(prefix, parts_of(family)))).any():
        name = "ratio"
    return frame.rename(columns={"coef": name})


class Tidy:
    """Gives the tables of estimates one set of column names."""

    summary_frame: Any

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates under the column names that all tables share.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns coef, std_err, ci_lower and ci_upper, and pvalue if there is a test.
        """
        frame = self.summary_frame(alpha).rename(columns=_SHARED_NAMES)
        return frame[[name for name in _TIDY if name in frame]]


def _from_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    """Return the cells of one of `Summary.tables`, given its entry in `Summary.settings`."""

    def text(cell: Any) -> str:
        return settings["float_format"] % cell if isinstance(cell, float) else str(cell)

    labels = frame.index.nlevels * bool(settings["index"])
    header = [str(name or "") for name in frame.index.names[:labels]] + list(
        map(str, frame.columns)
    )
    rows = [
        [*map(str, (name if frame.index.nlevels > 1 else [name])[:labels]), *map(text, cells)]
        for name, cells in zip(frame.index, frame.to_numpy(dtype=object).tolist())
    ]
    align = "l" * labels + ("l" if settings["align"] == "l" else "r") * frame.shape[1]
    return Table(settings.get("caption", ""), header if settings["header"] else None, rows, align)


class Summary(Upgraded, RecordedWithPandas, summary2.Summary):
    """Tables and notes. `tables` holds the cells as DataFrames of text, and may be added to."""

    def __init__(self, title: str, parts: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.title = title
        self.extra_txt += notes
        for part in parts:
            has_header = part.header is not None
            self.add_df(part.frame(), has_header, has_header, align=part.align[-1])
            self.settings[-1]["caption"] = part.caption

    @property
    def _parts(self) -> list[Table]:
        return list(map(_from_frame, self.tables, self.settings))

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return as_text(self.title or "", self._parts, self.extra_txt)

    def as_html(self) -> str:
        """Return the summary as HTML."""

        def row(cells: list[str], tag: str, align: str) -> str:
            inner = (
                f'<{tag} style="{_STYLES[side]}">{html.escape(cell, quote=False)}</{tag}>'
                for cell, side in zip(cells, align)
            )
            return f"<tr>{''.join(inner)}</tr>"

        # These classes keep a notebook from reading the dollar signs in names as mathematics.
        lines = ['<div class="tex2jax_ignore mathjax_ignore">']
        for part in self._parts:
            caption = html.escape(part.caption or self.title or "")
            lines.append('<table class="simpletable">')
            lines.append(f'<caption style="{_STYLES["caption"]}">{caption}</caption>')
            lines += [row(part.header, "th", part.align)] if part.header else []
            lines += [row(cells, "td", part.align) for cells in part.rows] + ["</table>"]
        lines += [f"<p>{html.escape(note, quote=False)}</p>" for note in self.extra_txt]
        return "\n".join([*lines, "</div>"])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table that needs no package."""
        return as_latex(self.title or "", self._parts, self.extra_txt, label)

    def as_csv(self) -> str:
        """Return the summary as CSV. Text that a spreadsheet would run gets an apostrophe."""
        rows = [[self.title or ""]]
        for part in self._parts:
            rows += [[], *([[part.caption]] if part.caption else []), *part.lines]
        rows += [[], *([note] for note in self.extra_txt)]
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerows([_FORMULA.sub("'", cell) for cell in row] for row in rows)
        return stream.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


# --------------------------------------------------------------------------------------------------
# How a figure says that it takes the selected terms as given.

LABEL = "conditional on the selection"
NOTE = (
    f"These figures are {LABEL}: they take the kept terms as given, so their intervals are too "
    "narrow and their p-values too small."
)


def labelled(frame: pd.DataFrame, after_selection: bool) -> pd.DataFrame:
    """Put the label where pandas prints it: in the corner of the table."""
    return frame.rename_axis(columns=LABEL) if after_selection else frame


# --------------------------------------------------------------------------------------------------
# How a table says which standard errors it has.

# For each `cov_type`: its errors in words, and the note that explains the letters of `key_of`.
ERRORS = {
    "model": "model-based",
    "cluster": "cluster-robust (CR2)",
    "wider": "model-based or cluster-robust (CR2), whichever gives the wider interval",
}
KEYS = {
    "model": "Key: M, model-based.",
    "cluster": "Key: C, cluster-robust (CR2).",
    "wider": "Key: M, model-based, or C, cluster-robust (CR2), whichever is wider.",
}


def key_of(clustered: bool, error: float) -> str:
    """Return the letter for a row's kind of standard error."""
    return "" if np.isnan(error) else "C" if clustered else "M"


def cluster_facts(clusters: tuple[tuple[str, int], ...]) -> dict[str, str]:
    """Return the lines of a header that say what was clustered on."""
    if not clusters:
        return {}
    names, counts = zip(*clusters)
    return {"Clusters": ", ".join(names), "No. clusters": ", ".join(map(str, counts))}
