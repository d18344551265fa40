"""Lay out a summary as LaTeX that needs no package, and fits the page of a plain article."""

import unicodedata

from .table import GAP, Table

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
    lines += [rf"\caption{{{_escaped(title)}}}"] + [rf"\label{{{label}}}"] * bool(label)
    lines += [r"\footnotesize\setlength{\tabcolsep}{4pt}", r"\begin{center}"]
    for panel in panels:
        lines += [_escaped(panel.caption) + r"\par\nopagebreak\smallskip"] * bool(panel.caption)
        size = _PAGE if floats else _PIECE
        for start in range(0, max(len(panel.rows), 1), size):
            lines += _tabular(panel, panel.rows[start : start + size])
    lines += [r"\end{center}", *(rf"\noindent {_escaped(note)}\par" for note in notes)]
    return "\n".join([*lines, r"\end{table}" if floats else r"\endgroup"])


def _tabular(part: Table, rows: list[list[str]]) -> list[str]:
    """Return one tabular. If it is too wide, its widest column of labels is wrapped."""
    widths, align, wrapped = part.widths, list(part.align), None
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
