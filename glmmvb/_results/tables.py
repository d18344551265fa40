"""A summary that prints as text, HTML and LaTeX, with every name escaped."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from ..families import Family

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
    # A bracket at the start of a row would be read as an argument of the line break.
    | {"[": "{[}", "]": "{]}"}
)


def number(value: float, digits: int = 4) -> str:
    """Format a number so that a tiny one does not read as zero."""
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def p_value(value: float) -> str:
    """Format a p-value."""
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def ratios(frame: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Exponentiate a table of coefficients, for a link under which that has a meaning."""
    names = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "log": "rate_ratio"}
    if family.link not in names:
        raise ValueError(f"With the {family.link} link, exp(coef) is not a ratio of anything.")
    with np.errstate(over="ignore"):
        frame = frame.assign(
            **{name: np.exp(frame[name]) for name in ("coef", "ci_lower", "ci_upper")}
        )
    frame["std_err"] *= frame["coef"]
    of_amounts = family.name in ("gamma", "tweedie")
    return frame.rename(columns={"coef": "mean_ratio" if of_amounts else names[family.link]})


@dataclass
class Table:
    """Cells of text. `align` has an l for each column of labels, and an r for each of numbers."""

    caption: str
    header: list[str] | None
    rows: list[list[str]]
    align: str

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.rows, columns=self.header)
        return frame.set_index(self.header[: self.align.count("l")]) if self.header else frame


def table(caption: str, header: list[str], rows: list[list[str]], labels: int = 1) -> Table:
    """Return a table whose first columns are labels."""
    return Table(caption, header, rows, "l" * labels + "r" * (len(header) - labels))


def facts_table(facts: dict[str, str]) -> Table:
    """Return names and values, side by side in two halves."""
    cells = [[f"{key}:", value] for key, value in facts.items()]
    cells += [["", ""]] * (len(cells) % 2)
    rows = [left + right for left, right in zip(cells, cells[len(cells) // 2 :])]
    return Table("", None, rows, "llll")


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
        for name, *cells in frame.itertuples()
    ]
    align = "l" * labels + ("l" if settings["align"] == "l" else "r") * frame.shape[1]
    return Table(settings.get("caption", ""), header if settings["header"] else None, rows, align)


class Summary(summary2.Summary):
    """Tables and notes. `tables` holds the cells as DataFrames of text, and may be added to."""

    def __init__(self, title: str, parts: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.title = title
        self.extra_txt += notes
        self._add_parts(parts)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields)
        if (parts := self.__dict__.pop("_parts", None)) is not None:  # as release 0.1 kept them
            self.tables.clear()
            self._add_parts(parts)

    def _add_parts(self, parts: list[Table]) -> None:
        for part in parts:
            has_header = part.header is not None
            self.add_df(part.frame(), has_header, has_header, align=part.align[-1])
            self.settings[-1]["caption"] = part.caption

    @property
    def _parts(self) -> list[Table]:
        return list(map(_from_frame, self.tables, self.settings))

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks, parts = [], self._parts
        for part in parts:
            rows = [part.header, *part.rows] if part.header else part.rows
            widths = [max(map(len, column)) for column in zip(*rows)]
            pad = [str.ljust if side == "l" else str.rjust for side in part.align]
            blocks.append(
                ["  ".join(f(c, w) for f, c, w in zip(pad, row, widths)).rstrip() for row in rows]
            )
        width = max(72, *(len(line) for block in blocks for line in block))
        lines = [(self.title or "").center(width).rstrip(), "=" * width]
        for place, (part, block) in enumerate(zip(parts, blocks)):
            lines += ["-" * width] * (place > 0) + [part.caption] * bool(part.caption) + block
        lines.append("=" * width)
        for note in self.extra_txt:
            lines += textwrap.wrap(note, width, break_long_words=False, break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""

        def row(cells: list[str], tag: str, align: str) -> str:
            sides = ("left" if side == "l" else "right" for side in align)
            inner = (
                f'<{tag} style="text-align: {side}">{html.escape(cell, quote=False)}</{tag}>'
                for cell, side in zip(cells, sides)
            )
            return f"<tr>{''.join(inner)}</tr>"

        lines = []
        for part in self._parts:
            lines.append('<table class="simpletable">')
            lines.append(f"<caption>{html.escape(part.caption or self.title or '')}</caption>")
            lines += [row(part.header, "th", part.align)] if part.header else []
            lines += [row(cells, "td", part.align) for cells in part.rows] + ["</table>"]
        return "\n".join(lines + [f"<p>{html.escape(n, quote=False)}</p>" for n in self.extra_txt])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table that needs no package."""

        def row(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        title = (self.title or "").translate(_LATEX)
        lines = [r"\begin{table}", rf"\caption{{{title}}}"]
        lines += [rf"\label{{{label}}}"] * bool(label) + [r"\begin{center}"]
        for part in self._parts:
            lines += [part.caption.translate(_LATEX) + r"\par"] * bool(part.caption)
            lines += [rf"\begin{{tabular}}{{{part.align}}}", r"\hline"]
            lines += [row(part.header), r"\hline"] if part.header else []
            lines += [*map(row, part.rows), r"\hline", r"\end{tabular}\par\medskip"]
        lines.append(r"\end{center}")
        lines += [rf"{{\footnotesize {note.translate(_LATEX)}\par}}" for note in self.extra_txt]
        return "\n".join([*lines, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()
