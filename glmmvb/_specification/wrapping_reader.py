"""What the readers of new rows that work through another reader have in common."""

from dataclasses import replace
from typing import Any

from .._formula.kept_columns import Origins
from .._util import Array
from .new_rows import Remaining


class WrappingReader:
    """Passes on to its `reader` what it does not change."""

    reader: Any

    @property
    def formula(self) -> str | None:
        return self.reader.formula

    def factor(self, name: str) -> tuple[list[str], Array] | None:
        return self.reader.factor(name)

    def origins(self) -> Origins:
        return self.reader.origins()

    def reduced(self: Any, remaining: Remaining) -> Any:
        return replace(self, reader=self.reader.reduced(remaining))

    def groups_of(self, *arguments: Any) -> Any:
        return self.reader.groups_of(*arguments)
