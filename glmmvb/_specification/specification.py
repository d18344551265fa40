"""What the results need to know of their model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._design.design import Design, kept_effects
from .._fit.estimates import Estimates
from .._fit.options import Options
from .._io.pandas_records import pack_with_pandas
from .._util import Array
from .labels import Labels


class Imputations(NamedTuple):
    """The further completed tables of a model."""

    number: int  # of all
    rows: int  # in which they differ
    others: tuple[tuple[Design, Any], ...] = ()  # with their readers; none after `remove_data`
    gaps: Any = None  # the `Gaps` that they fill, unless they are the user's


class Specification(NamedTuple):
    """The training data, if still there, the names, a reader of new rows, and the options.

    With imputations, the data are those of the first.
    """

    stored: Design | None
    labels: Labels
    reader: Any
    options: Options
    imputations: Imputations | None = None

    @property
    def each(self) -> list["Specification"]:
        """The model of each completed table; without imputations, this one."""
        if self.imputations is None:
            return [self]
        first = self._replace(imputations=None)
        return [first] + [
            first._replace(stored=replace(design, clusters=self.design.clusters), reader=reader)
            for design, reader in self.imputations.others
        ]

    @property
    def designs(self) -> list[Design]:
        return [model.design for model in self.each]

    def with_seed(self, seed: int) -> "Specification":
        """Return the model with our imputations from this seed. Its own are those of 0."""
        if not seed or self.imputations is None or self.imputations.gaps is None:
            return self
        return self.imputations.gaps.again(seed).model()

    @property
    def design(self) -> Design:
        if self.stored is None:
            raise ValueError("This needs the training data, which remove_data has removed.")
        return self.stored

    def effects(self, estimates: Estimates) -> list[Array]:
        """Return the effects of each factor that a fit has kept."""
        counts = list(map(len, self.labels.effects))
        return kept_effects(counts, self.labels.slopes, self._kept(estimates))

    def fitted(self, estimates: Estimates) -> "Specification":
        """Return the design and the names of a fit, which lack the slopes that it has dropped."""
        if not self.labels.slopes:
            return self
        pairs = zip(self.labels.effects, self.effects(estimates))
        names = tuple(tuple(names[j] for j in kept) for names, kept in pairs)
        return self._replace(
            stored=self.stored and self.stored.keeping(self._kept(estimates)),
            labels=replace(self.labels, effects=names, slopes=()),
        )

    def spelling(self, term: str, factor: str) -> tuple[str, str] | None:
        """Return how the formula would write a term, and the grouping factor of a slope on it.

        That is None without a formula, and for a slope that the model has, if only as a candidate.
        With "" as the factor, it is the term alone.
        """
        origins, labels = self.reader.origins(), self.labels
        if origins.fixed is None:
            return None
        written = {recipe.name: recipe.written for recipe in origins.fixed.recipes}
        parts = [term] if term in written else term.split(":")
        spelt = ":".join(written.get(part, part) for part in parts)
        if factor not in labels.factors:
            return None if factor else (spelt, "")
        groups = origins.groups[f := labels.factors.index(factor)]
        if groups is None or any(name.split("[T.")[0] == term for name in labels.effects[f]):
            return None
        return spelt, ":".join(g.written for g in groups)

    def __reduce__(self) -> Any:
        return pack_with_pandas(("specification", self._asdict()))

    def _kept(self, estimates: Estimates) -> Array:
        every = np.ones(len(self.labels.slopes), dtype=bool)
        return every if estimates.slopes is None else estimates.slopes["selected"]
