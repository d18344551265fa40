"""Small helpers that every layer shares."""

import dataclasses
import difflib
import importlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Value = TypeVar("_Value")
ROUNDING = 1e-13  # the relative error of a long sum, such as a log-likelihood
CACHE_SIZE = 2**16  # numbers in one piece of work that stay in the processor's cache
# The field of a response's record that says which entry of the further predictors is a row's.
ROW = "row number"
# The mean of so many distinct values is kept in place of one, which may be a single row's.
MASKED = 3


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return a sentence with the nearest right spelling, or an empty string."""
    spelled = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), spelled, n=1, cutoff=0.5)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not one of its choices."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(
            f"{name} must be one of {choices}, not {value!r}.{suggest(value, choices)}"
        )


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def mean_of(values: Sequence[Any]) -> Any:
    """Return the mean of objects of one shape, float by float. All else is that of the first."""
    first = values[0]
    if len(values) == 1:
        return first
    if dataclasses.is_dataclass(first) and not isinstance(first, type):
        names = (field.name for field in dataclasses.fields(first))
        means = {name: mean_of([getattr(value, name) for value in values]) for name in names}
        return dataclasses.replace(first, **means)
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(mean_of, zip(*values)))
    if isinstance(first, dict):
        return {key: mean_of([value[key] for value in values]) for key in first}
    if not (isinstance(first, float) or (isinstance(first, np.ndarray) and first.dtype == float)):
        return first
    every = np.array(values)
    return np.where((every == first).all(axis=0), first, every.mean(axis=0))[()]  # no rounding


@contextmanager
def within_memory(what: str) -> Iterator[None]:
    """Turn running out of memory into an error that says what to do."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(
            f"{what} is beyond the memory limit of this process. Use fewer rows, columns or "
            "random effects."
        ) from error


def optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: install it, or install glmmvb with the extra [{extra}]."
        ) from error


class Cache:
    """Values that are computed once from the object that holds this cache."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return the value of a key, which is computed if it is new."""
        if key not in self._values:
            self._values[key] = compute()
        return self._values[key]

    def find(self, key: Hashable) -> Any:
        """Return the value of a key, or None if it has not been computed."""
        return self._values.get(key)

    def set(self, key: Hashable, value: Any) -> None:
        self._values[key] = value


class InfeasibleModel(ValueError):
    """The model is beyond a limit of size, or repeats a random effect. A search passes it over."""


class Note(NamedTuple):
    """Something that the user must be told about a fit."""

    kind: str
    message: str
    remedy: str = ""  # the code that the message advises

    @property
    def is_warning(self) -> bool:
        """A "remark" may appear in the summary, and a "detail" only in the diagnostics."""
        return self.kind not in ("remark", "detail")

    def reworded(self, message: str) -> "Note":
        """Return the same finding with another message."""
        return self._replace(message=message)

    @classmethod
    def advising(cls, kind: str, finding: str, remedy: str) -> "Note":
        """Return a note whose message ends in its remedy, if there is one."""
        verb = "Add" if remedy.startswith("(") else "Use"
        return cls(kind, f"{finding} {verb} {remedy}." if remedy else finding, remedy)
