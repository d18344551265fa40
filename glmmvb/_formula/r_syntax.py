"""Turn an expression as R spells it into Python's spelling. `operators` gives it R's meaning."""

import keyword
import re
from collections.abc import Collection

STRINGS = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_TOKEN = re.compile(
    rf"{STRINGS}|\d[\w.]*|(?<![\w)\]])\.?[^\W\d][\w.]*|%in%|%%|%/%|&&?|\|\|?|!=?|\^", re.S
)
# Python's words bind as loosely as R's signs, which its own & and | do not.
_OPERATORS = {
    **dict.fromkeys(["&", "&&"], " and "),
    **dict.fromkeys(["|", "||"], " or "),
    **{"!": " not ", "^": "**", "%in%": " in ", "%%": "%", "%/%": "//"},
}
_CONVERSIONS = "factor", "ordered", "numeric", "double", "integer", "logical", "character"
_DOTTED_FUNCTIONS = {"is.na", *(f"as.{kind}" for kind in _CONVERSIONS)}
_END = r"(?:\d[\d.]*L?|[^\W\d][\w.]*(?![\w.(\[])|\([^()]*\))"
# R's a:b binds more tightly than anything but a power and the sign of a.
_RANGE = re.compile(
    rf"{STRINGS}|\[(?:[^\[\]]|\[[^\]]*\])*\]|\{{[^}}]*\}}"
    rf"|(?:(?P<lead>[-+*/(,=<>%]\s*)(?P<sign>-))?(?<![\w.)^])(?P<start>{_END})\s*:\s*(?P<stop>-?{_END})"
)
_PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}


def without_comments(text: str) -> str:
    """Blank out the comments and R's packages, so that every other sign keeps its place."""
    pattern = rf"({STRINGS})|#.*|\b(?:base|stats|splines|survival)::"
    return re.sub(pattern, lambda found: found[1] or " " * len(found[0]), text)


def to_python(text: str, columns: Collection[str]) -> str:
    """Quote the columns that Python would misread, and respell the operators."""

    def respell(found: re.Match[str]) -> str:
        token, rest = found[0], text[found.end() :].lstrip()
        if token in _OPERATORS:
            return _OPERATORS[token]
        if token[0] == "`":
            return f"Q({token[1:-1]!r})"
        if not (token[0].isalpha() or token[0] in "._"):
            return token.removesuffix("L")  # R's mark of a whole number
        is_called = rest.startswith("(")
        if (is_called and token in _DOTTED_FUNCTIONS) or re.match("=[^=]", rest):
            return token.replace(".", "_")
        # The longest column that the name begins with wins over an attribute.
        parts = token.split(".")
        for count in range(len(parts) - is_called, 0, -1):
            name = ".".join(parts[:count])
            is_word = (
                keyword.iskeyword(name) and name not in _PYTHON_WORDS and "lambda " not in text
            )
            if name in columns and (count > 1 or is_word):
                return f"Q({name!r})" + token[len(name) :]
        return token

    text = text if "lambda " in text else _RANGE.sub(_as_seq, text)
    return _TOKEN.sub(respell, text)


def _as_seq(found: re.Match[str]) -> str:
    if found["start"] is None:  # text, a slice or a dict
        return found[0]
    return f"{found['lead'] or ''}seq({found['sign'] or ''}{found['start']}, {found['stop']})"
