"""What the readers of new rows that work through another reader have in common."""

from typing import Any

from .._formula.kept_columns import Origins
from .._util import Array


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

    def groups_of(self, *arguments: Any) -> Any:
        return self.reader.groups_of(*arguments)
