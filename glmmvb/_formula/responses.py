"""Match the arguments of ``Surv`` and ``censored`` with the fields of a response, as R would."""

from typing import NamedTuple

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
        found = _matched(arguments, ("y", "lower", "upper"), _CENSORED)
        if "y" not in found or len(found) == 1:
            raise WrongArguments(_CENSORED)
        return found
    kinds = [a.text.strip("'\"") for a in arguments if a.keyword == "type"]
    if set(kinds) - {"right", "counting"}:
        raise WrongArguments(_OTHER_TYPES)
    names = "time", "time2", "event"
    found = _matched([a for a in arguments if a.keyword != "type"], names, _SURV)
    if "time" not in found:
        raise WrongArguments(_SURV)
    roles = ("y", "event") if len(found) < 3 else ("start", "y", "event")
    return dict(zip(roles, (found[name] for name in names if name in found)))


def _matched(arguments: list[Argument], names: tuple[str, ...], usage: str) -> dict[str, Argument]:
    """Give each keyword its argument, and the names that are left the others in turn."""
    found = {a.keyword: a for a in arguments if a.keyword in names}
    found |= zip([n for n in names if n not in found], (a for a in arguments if not a.keyword))
    if len(found) != len(arguments):
        raise WrongArguments(usage)
    return found  # type: ignore[return-value]
