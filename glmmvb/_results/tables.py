"""A summary that prints as text, HTML and LaTeX, with every name escaped."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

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


@dataclass
class _Table:
    caption: str
    header: list[str] | None
    rows: list[list[str]]
    align: str


class Summary(summary2.Summary):
    """Tables and notes. `tables` holds the cells as DataFrames of text."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self.title = title
        self._parts: list[_Table] = []

    def _add_facts(self, facts: dict[str, str]) -> None:
        cells = [[f"{key}:", value] for key, value in facts.items()]
        cells += [["", ""]] * (len(cells) % 2)
        rows = [left + right for left, right in zip(cells, cells[len(cells) // 2 :])]
        self._parts.append(_Table("", None, rows, "llll"))
        self.tables.append(pd.DataFrame(rows))

    def _add_table(
        self, caption: str, header: list[str], rows: list[list[str]], labels: int = 1
    ) -> None:
        align = "l" * labels + "r" * (len(header) - labels)
        self._parts.append(_Table(caption, header, rows, align))
        table = pd.DataFrame(rows, columns=header)
        self.tables.append(table.set_index(header[:labels]))

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks = []
        for table in self._parts:
            rows = [table.header, *table.rows] if table.header else table.rows
            widths = [max(map(len, column)) for column in zip(*rows)]
            pad = [str.ljust if side == "l" else str.rjust for side in table.align]
            blocks.append(
                ["  ".join(f(c, w) for f, c, w in zip(pad, row, widths)).rstrip() for row in rows]
            )
        width = max(72, *(len(line) for block in blocks for line in block))
        lines = [self.title.center(width).rstrip(), "=" * width]
        for place, (table, block) in enumerate(zip(self._parts, blocks)):
            lines += ["-" * width] * (place > 0) + [table.caption] * bool(table.caption) + block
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
        for table in self._parts:
            lines.append('<table class="simpletable">')
            lines.append(f"<caption>{html.escape(table.caption or self.title)}</caption>")
            lines += [row(table.header, "th", table.align)] if table.header else []
            lines += [row(cells, "td", table.align) for cells in table.rows] + ["</table>"]
        return "\n".join(lines + [f"<p>{html.escape(n, quote=False)}</p>" for n in self.extra_txt])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table that needs no package."""

        def row(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        lines = [r"\begin{table}", rf"\caption{{{self.title.translate(_LATEX)}}}"]
        lines += [rf"\label{{{label}}}"] * bool(label) + [r"\begin{center}"]
        for table in self._parts:
            lines += [table.caption.translate(_LATEX) + r"\par"] * bool(table.caption)
            lines += [rf"\begin{{tabular}}{{{table.align}}}", r"\hline"]
            lines += [row(table.header), r"\hline"] if table.header else []
            lines += [*map(row, table.rows), r"\hline", r"\end{tabular}\par\medskip"]
        lines.append(r"\end{center}")
        lines += [rf"{{\footnotesize {note.translate(_LATEX)}\par}}" for note in self.extra_txt]
        return "\n".join([*lines, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()
