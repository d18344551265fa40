"""A table as cells of text, and its layout as plain text and as LaTeX."""

import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

# --------------------------------------------------------------------------------------------------
# A table as cells of text, and how numbers are written in it.

GAP = 2  # characters between columns


def fraction(value: float) -> str:
    """Format a share, for which a tiny one is as good as none."""
    return "" if np.isnan(value) else f"{value:.3f}"


def number(value: float, digits: int = 4) -> str:
    """Format a number so that a tiny one does not read as zero."""
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def degrees(value: float, few: float = 100) -> str:
    """Format degrees of freedom, whose tenths matter only while they are `few`."""
    return "" if np.isnan(value) else ">999" if value > 999 else f"{value:.{int(value < few)}f}"


def p_value(value: float) -> str:
    """Format a p-value."""
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def interval_header(alpha: float) -> list[str]:
    """Head the two ends of an interval as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


@dataclass
class Table:
    """Cells of text. `align` has an l for each column of labels, and an r for each of numbers."""

    caption: str
    header: list[str] | None
    rows: list[list[str]]
    align: str

    @property
    def labels(self) -> int:
        """How many columns of labels come first."""
        return len(self.align) - len(self.align.lstrip("l"))

    @property
    def lines(self) -> list[list[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def widths(self) -> list[int]:
        """The characters in the longest cell of each column."""
        return [max(map(len, column)) for column in zip(*self.lines)]

    def frame(self) -> pd.DataFrame:
        """Return the cells, with the labels as the index if there is a header."""
        cells = np.array(self.rows, dtype=object).reshape(len(self.rows), len(self.align))
        if not self.header:
            return pd.DataFrame(cells, dtype=object)
        count = self.labels
        index = pd.Index(cells[:, 0], dtype=object, name=self.header[0])
        if count > 1:
            index = pd.MultiIndex.from_arrays(cells.T[:count], names=self.header[:count])
        return pd.DataFrame(cells[:, count:], index, self.header[count:], dtype=object)

    def fitting(self, width: int, least_label: int) -> list["Table"]:
        """Return the table in parts that leave `least_label` of `width` characters to the labels.

        Facts that stand side by side are stacked. Columns of numbers go on in a further table.
        """
        widths = [width + GAP for width in self.widths]
        labels = self.labels
        if sum(widths) - GAP <= width:
            return [self]
        if self.align == "llll" and not self.header:
            rows = [row[half : half + 2] for half in (0, 2) for row in self.rows if row[half]]
            return [Table(self.caption, None, rows, "ll")]
        room = width - min(sum(widths[:labels]), least_label)
        panels = [list[int]()]
        for column in range(labels, len(widths)):
            if panels[-1] and sum(widths[j] for j in [*panels[-1], column]) > room:
                panels.append([])
            panels[-1].append(column)
        return [self._panel(columns, place > 0) for place, columns in enumerate(panels)]

    def _panel(self, columns: list[int], is_further: bool) -> "Table":
        wanted = [*range(self.labels), *columns]
        rows = [row for row in self.rows if not is_further or any(row[j] for j in columns)]
        return Table(
            self.caption + (", continued" if is_further and self.caption else ""),
            self.header and [self.header[j] for j in wanted],
            [[row[j] for j in wanted] for row in rows],
            "".join(self.align[j] for j in wanted),
        )


def table(caption: str, header: list[str], rows: list[list[str]], labels: int = 1) -> Table:
    """Return a table whose first columns are labels."""
    return Table(caption, header, rows, "l" * labels + "r" * (len(header) - labels))


def facts_table(facts: dict[str, str]) -> Table:
    """Return names and values, side by side in two halves."""
    cells = [[f"{key}:", value] for key, value in facts.items()]
    cells += [["", ""]] * (len(cells) % 2)
    rows = [left + right for left, right in zip(cells, cells[len(cells) // 2 :])]
    return Table("", None, rows, "llll")


# --------------------------------------------------------------------------------------------------
# Lay out a summary as plain text of at most 80 columns, without cutting a name short.

_NARROWEST = 72
_WIDEST = 80
_LEAST_LABEL = 10  # characters; a longer name can always have a line of its own


def as_text(title: str, parts: list[Table], notes: list[str]) -> str:
    """Return the title, the tables between rules, and the notes."""
    panels = [panel for part in parts for panel in part.fitting(_WIDEST, _LEAST_LABEL)]
    blocks = [list(_lines(panel)) for panel in panels]
    width = max([_NARROWEST, *(len(line) for block in blocks for line in block)])
    lines = [line.center(width).rstrip() for line in textwrap.wrap(title, width) or [""]]
    lines.append("=" * width)
    for place, (panel, block) in enumerate(zip(panels, blocks)):
        lines += (["-" * width] if place > 0 else []) + textwrap.wrap(panel.caption, width) + block
    lines.append("=" * width)
    for note in notes:
        lines += textwrap.wrap(note, width, break_on_hyphens=False)
    return "\n".join(lines)


def _lines(part: Table) -> Iterator[str]:
    """Yield the rows. Where the labels leave no room for the numbers, those go below them."""
    widths = part.widths
    labels = part.labels
    room = _WIDEST - sum(widths[labels:]) - GAP * len(widths[labels:])

    def joined(row: list[str], columns: slice) -> str:
        cells = zip(row[columns], widths[columns], part.align[columns])
        return (" " * GAP).join(c.ljust(w) if side == "l" else c.rjust(w) for c, w, side in cells)

    names = [joined(row, slice(labels)).rstrip() for row in part.lines]
    longest = max(map(len, names), default=0)
    for name, row in zip(names, part.lines):
        if len(name) > room:
            yield from textwrap.wrap(name, _WIDEST, subsequent_indent=" " * GAP)
            name = ""
        start = name.ljust(min(longest, room)) + " " * GAP * bool(labels)
        line = (start + joined(row, slice(labels, None))).rstrip()
        if line:
            yield line


# --------------------------------------------------------------------------------------------------
# Lay out a summary as LaTeX that needs no package, and fits the page of a plain article.

_WIDTH = 80  # characters of \footnotesize in the line of a plain article, gaps included
_LEAST_LATEX_LABEL = 10  # characters; a longer name is wrapped
_PAGE = 45  # rows that fit on a page, which a floating table cannot leave
_PIECE = 20  # rows of a longer table between the places where a page may end
_BREAK = 8  # characters of a wrapped name between the places where a line may end

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_MATH = {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "µ": "mu"}


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if letter.isupper() else name.lower()


_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$", "\n": " "}
    # The default font would curl these.
    | {'"': r"\texttt{\char34}", "'": r"\textquotesingle{}", "`": r"\textasciigrave{}"}
    # At the start of a row these would be read as an argument of the line break.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {sign: f"$\\{name}$" for sign, name in _MATH.items()}
    | {letter: f"$\\{_greek(letter)}$" for letter in _GREEK}
    | {digit: f"$_{place}$" for place, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
)


def _escaped(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_ESCAPES).replace("--", "-{}-")


def as_latex(title: str, parts: list[Table], notes: list[str], label: str) -> str:
    """Return a floating table, or one that runs over several pages if it must."""
    panels = [panel for part in parts for panel in part.fitting(_WIDTH, _LEAST_LATEX_LABEL)]
    floats = sum(len(panel.lines) + 2 for panel in panels) <= _PAGE
    # Outside a float, \caption must be told what it is the caption of.
    lines = [
        r"\begin{table}"
        if floats
        else r"\begingroup\expandafter\def\csname @captype\endcsname{table}"
    ]
    lines += [rf"\caption{{{_escaped(title)}}}"] + ([rf"\label{{{label}}}"] if label else [])
    lines += [r"\footnotesize\setlength{\tabcolsep}{4pt}", r"\begin{center}"]
    for panel in panels:
        if panel.caption:
            lines.append(_escaped(panel.caption) + r"\par\nopagebreak\smallskip")
        size = _PAGE if floats else _PIECE
        for start in range(0, max(len(panel.rows), 1), size):
            lines += _tabular(panel, panel.rows[start : start + size])
    lines += [r"\end{center}", *(rf"\noindent {_escaped(note)}\par" for note in notes)]
    return "\n".join([*lines, r"\end{table}" if floats else r"\endgroup"])


def _tabular(part: Table, rows: list[list[str]]) -> list[str]:
    """Return one tabular. If it is too wide, its widest column of labels is wrapped."""
    widths = part.widths
    align = list(part.align)
    wrapped = None
    excess = sum(widths) + GAP * (len(widths) - 1) - _WIDTH
    if excess > 0 and part.labels:
        wrapped = max(range(part.labels), key=widths.__getitem__)
        share = max(widths[wrapped] - excess, _BREAK) / _WIDTH
        align[wrapped] = rf"p{{{share:.2f}\linewidth}}"

    def cell(text: str, column: int) -> str:
        if column != wrapped:
            return _escaped(text)
        pieces = (_escaped(text[j : j + _BREAK]) for j in range(0, len(text), _BREAK))
        return r"\raggedright " + r"\allowbreak{}".join(pieces)

    end = r" \tabularnewline" if wrapped == len(widths) - 1 else r" \\"

    def row(cells: list[str]) -> str:
        return " & ".join(cell(text, column) for column, text in enumerate(cells)) + end

    lines = [rf"\begin{{tabular}}{{{''.join(align)}}}", r"\hline"]
    lines += [row(part.header), r"\hline"] if part.header else []
    return [*lines, *map(row, rows), r"\hline", r"\end{tabular}\par\medskip"]
