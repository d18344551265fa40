"""The one line search: step halving."""

from collections.abc import Callable
from typing import Any, TypeVar

from .._util import ROUNDING

_Trial = TypeVar("_Trial")


def backtrack(
    evaluate: Callable[[float], _Trial],
    accept: Callable[[_Trial, float], Any],
    shortest: float,
    first: float = 1.0,
) -> tuple[_Trial, float] | None:
    """Halve the length of a step, from `first`, until its trial is accepted.

    `evaluate` makes the trial at a length, and `accept` judges it, given that length too. Return
    the trial and its length, or None if no length down to `shortest` will do.
    """
    length = first
    while length >= shortest > 0:
        if accept(trial := evaluate(length), length):
            return trial, length
        length /= 2
    return None


def no_worse(value: float, before: float) -> bool:
    """Say whether a log-likelihood has not fallen by more than its rounding error."""
    return bool(value >= before - ROUNDING * abs(before))
