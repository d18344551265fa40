"""What a formula takes over from R: the spelling of expressions, and ``Surv``."""

import keyword
import re
from collections.abc import Collection
from typing import NamedTuple

# --------------------------------------------------------------------------------------------------
# Turn an expression as R spells it into Python's spelling. `functions` gives it R's meaning.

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
    return re.sub(pattern, lambda match: match[1] or " " * len(match[0]), text)


def to_python(text: str, columns: Collection[str]) -> str:
    """Quote the columns that Python would misread, and respell the operators."""

    def respell(match: re.Match[str]) -> str:
        token = match[0]
        rest = text[match.end() :].lstrip()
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


def _as_seq(match: re.Match[str]) -> str:
    if match["start"] is None:  # text, a slice or a dict
        return match[0]
    return f"{match['lead'] or ''}seq({match['sign'] or ''}{match['start']}, {match['stop']})"


# --------------------------------------------------------------------------------------------------
# Match the arguments of ``Surv`` and ``censored`` with the fields of a response, as R would.

_SURV = "Write Surv(time, event) or Surv(start, stop, event)."
_CENSORED = "Write censored(y, lower=..., upper=...), with one limit or both."
_OTHER_TYPES = (
    "Surv() takes times that are censored from the right. For a normal response that is censored "
    "from the left, write censored(y, lower=...). There is no interval censoring."
)


class Argument(NamedTuple):
    """One argument of a call, and where it stands in the formula."""

    keyword: str | None
    text: str
    position: int


class WrongArguments(Exception):
    """Says how the call is written."""


def roles_of(call: str, arguments: list[Argument]) -> dict[str, Argument]:
    """Return the argument for the response, "y", and for each of its fields."""
    if call == "censored":
        by_role = _matched(arguments, ("y", "lower", "upper"), _CENSORED)
        if "y" not in by_role or len(by_role) == 1:
            raise WrongArguments(_CENSORED)
        return by_role
    kinds = [a.text.strip("'\"") for a in arguments if a.keyword == "type"]
    if set(kinds) - {"right", "counting"}:
        raise WrongArguments(_OTHER_TYPES)
    names = "time", "time2", "event"
    by_role = _matched([a for a in arguments if a.keyword != "type"], names, _SURV)
    if "time" not in by_role:
        raise WrongArguments(_SURV)
    roles = ("y", "event") if len(by_role) < 3 else ("start", "y", "event")
    return dict(zip(roles, (by_role[name] for name in names if name in by_role)))


def _matched(arguments: list[Argument], names: tuple[str, ...], usage: str) -> dict[str, Argument]:
    """Give each keyword its argument, and the names that are left the others in turn."""
    by_name = {a.keyword: a for a in arguments if a.keyword in names}
    by_name |= zip([n for n in names if n not in by_name], (a for a in arguments if not a.keyword))
    if len(by_name) != len(arguments):
        raise WrongArguments(usage)
    return by_name  # type: ignore[return-value]
