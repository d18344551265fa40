"""Refuse a term that is computed from the response."""

import ast
from collections.abc import Callable, Iterable

from .._data.frame import Source
from .parser import Formula, Variable, columns_named

_OVER_TIME = (
    "A row's time is known only when it ends, so the term would predict the events. To check "
    "whether an effect changes with time, use test_proportional_hazards() of a Cox model. To fit "
    "one, split the rows at fixed times, use Surv(start, stop, event), and put start in the term."
)
_EARLIER = "It would predict itself. For an earlier value of the response, make a lagged column."


def refuse_response_in_terms(
    formula: Formula, variables: Iterable[Variable], source: Source, is_split: Callable[[], bool]
) -> None:
    """Raise a ValueError if these variables hold all the columns of a part of the response.

    Some of them may be there, as the baseline is beside the change from it. So may the stop of
    survival times if their table `is_split` at every event.
    """
    outcomes = [*formula.response, *formula.fields.get("event", ())]
    total = (
        set().union(*map(columns_named, formula.response)) if len(formula.response) > 1 else None
    )
    holders = {
        name: own.name for own in dict.fromkeys(variables) for name in _of_its_own_row(own, total)
    }
    for outcome in outcomes:
        names = sorted(name for name in columns_named(outcome) if name in source)
        if names and all(name in holders for name in names):
            is_time = "event" in formula.fields and outcome in formula.response
            if is_time and is_split():
                continue
            where = "" if holders[names[0]] == outcome.name else f", in {holders[names[0]]}"
            raise ValueError(
                f"The response {outcome.name!r} is also among the terms{where}. "
                + (_OVER_TIME if is_time else _EARLIER)
            )


def _of_its_own_row(variable: Variable, total: set[str] | None) -> set[str]:
    """Name its columns, but for lagged ones, and for the `total` of successes and failures."""
    if variable.code is None:
        return columns_named(variable)
    return _columns_in(_WithoutLagsAndTotal(total).visit(ast.parse(variable.code, mode="eval")))


def _columns_in(node: ast.AST) -> set[str]:
    return columns_named(Variable("", None, ast.unparse(node)))


class _WithoutLagsAndTotal(ast.NodeTransformer):
    def __init__(self, total: set[str] | None) -> None:
        self.total = total

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Call(ast.Attribute(attr="shift")):
                return ast.Constant(0)
            case ast.BinOp(op=ast.Add()) if self.total and _columns_in(node) == self.total:
                return ast.Constant(0)
        return self.generic_visit(node)
