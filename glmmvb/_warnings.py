"""Warnings about the data, which point at the user's own call."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from statsmodels.tools.sm_exceptions import ValueWarning

_silenced = ContextVar[tuple[type[Warning], ...]]("silenced", default=())
_said = ContextVar[set[str] | None]("said", default=None)


@contextmanager
def quietly(*categories: type[Warning]) -> Iterator[None]:
    """Give none of our warnings, or none of these kinds. Other threads still get theirs."""
    token = _silenced.set(_silenced.get() + (categories or (Warning,)))
    try:
        yield
    finally:
        _silenced.reset(token)


@contextmanager
def only_once(said: set[str]) -> Iterator[None]:
    """Give no warning whose message is among those `said`, and add any other to them."""
    token = _said.set(said)
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn from the first frame outside this package."""
    said = _said.get()
    if issubclass(category, _silenced.get()) or message in (said or ()):
        return
    if said is not None:
        said.add(message)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_ours(frame.f_globals.get("__name__")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(module: str | None) -> bool:
    return module is None or module.startswith("glmmvb.")  # a formula's code has no module
