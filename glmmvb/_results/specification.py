"""What the results need to know of their model."""

from typing import Any, NamedTuple

from .._design.design import Design
from .._fit.methods import Options
from .._input.assemble import Labels


class Specification(NamedTuple):
    """The training data, if still there, the names, a reader of new rows, and the options."""

    stored: Design | None
    labels: Labels
    reader: Any
    options: Options

    @property
    def design(self) -> Design:
        if self.stored is None:
            raise ValueError("This needs the training data, which remove_data has removed.")
        return self.stored
