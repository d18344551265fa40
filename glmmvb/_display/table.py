"""A table as cells of text, and how numbers are written in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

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
        widths, labels = [own + GAP for own in self.widths], self.labels
        if sum(widths) - GAP <= width:
            return [self]
        if self.align == "llll" and not self.header:
            rows = [row[half : half + 2] for half in (0, 2) for row in self.rows if row[half]]
            return [Table(self.caption, None, rows, "ll")]
        room, panels = width - min(sum(widths[:labels]), least_label), [list[int]()]
        for column in range(labels, len(widths)):
            if panels[-1] and sum(widths[j] for j in [*panels[-1], column]) > room:
                panels.append([])
            panels[-1].append(column)
        return [self._panel(columns, place > 0) for place, columns in enumerate(panels)]

    def _panel(self, columns: list[int], is_further: bool) -> "Table":
        wanted = [*range(self.labels), *columns]
        rows = [row for row in self.rows if not is_further or any(row[j] for j in columns)]
        return Table(
            self.caption + ", continued" * bool(is_further and self.caption),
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
