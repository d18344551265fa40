"""Show how far a long computation has come."""

import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from ._util import optional

_Item = TypeVar("_Item")
DELAY = 3.0  # seconds, after which a user starts to wonder
_BETWEEN_LINES = 10.0  # seconds, without tqdm


class Progress:
    """A context that counts steps, and shows them on the standard error.

    `show` is True for a bar from the start, False for none, and None for one after `DELAY`. In that
    case plain lines stand in for tqdm if it is not installed. Without a `total`, it counts each
    `tick`.
    """

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._due = time.monotonic() + (
            DELAY if show is None and not _hiding.get() else float("inf")
        )
        self._bar: Any = self._new_bar() if show else None

    def _new_bar(self) -> Any:
        tqdm = optional("tqdm.auto", "progress").tqdm
        return tqdm(desc=self._label, total=self._total, initial=self._done)

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() >= self._due and self._done != self._total:
            with suppress(ImportError):
                self._bar = self._new_bar()
                return
            total = "" if self._total is None else f" of {self._total}"
            print(f"{self._label}: step {self._done}{total}", file=sys.stderr)
            self._due = time.monotonic() + _BETWEEN_LINES

    def __enter__(self) -> "Progress":
        if self._total is None:
            self._token = _counting.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        if self._total is None:
            _counting.reset(self._token)
        if self._bar is not None:
            self._bar.close()


_counting = ContextVar[Progress | None]("counting", default=None)
_hiding = ContextVar("hiding", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """Show no progress unasked, for work that is one step of something that shows its own."""
    token = _hiding.set(True)
    try:
        yield
    finally:
        _hiding.reset(token)


def tick() -> None:
    """Count a step of work whose length is not known, such as an iteration within a search."""
    progress = _counting.get()
    if progress is not None:
        progress.advance()


def counted(label: str, items: Collection[_Item]) -> Iterator[_Item]:
    """Yield the items, and show the progress once that has taken long."""
    with Progress(label, len(items)) as progress:
        for item in items:
            yield item
            progress.advance()


def each_table(label: str, tables: Collection[_Item]) -> Iterator[_Item]:
    """Yield the tables. Several show their own progress, in place of that of the work on each."""
    if len(tables) == 1:
        yield from tables
        return
    for table in counted(label, tables):
        with hidden():
            yield table
