"""Lay out a summary as plain text of at most 80 columns, without cutting a name short."""

import textwrap
from collections.abc import Iterator

from .table import GAP, Table

_NARROWEST, _WIDEST = 72, 80
_LEAST_LABEL = 10  # characters; a longer name can always have a line of its own


def as_text(title: str, parts: list[Table], notes: list[str]) -> str:
    """Return the title, the tables between rules, and the notes."""
    panels = [panel for part in parts for panel in part.fitting(_WIDEST, _LEAST_LABEL)]
    blocks = [list(_lines(panel)) for panel in panels]
    width = max([_NARROWEST, *(len(line) for block in blocks for line in block)])
    lines = [line.center(width).rstrip() for line in textwrap.wrap(title, width) or [""]]
    lines.append("=" * width)
    for place, (panel, block) in enumerate(zip(panels, blocks)):
        lines += ["-" * width] * (place > 0) + textwrap.wrap(panel.caption, width) + block
    lines.append("=" * width)
    for note in notes:
        lines += textwrap.wrap(note, width, break_on_hyphens=False)
    return "\n".join(lines)


def _lines(part: Table) -> Iterator[str]:
    """Yield the rows. Where the labels leave no room for the numbers, those go below them."""
    widths, labels = part.widths, part.labels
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
        if line := (start + joined(row, slice(labels, None))).rstrip():
            yield line
