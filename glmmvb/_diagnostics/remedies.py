"""The changes to a model that a note may advise. Each is offered only if it can be fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._design.design import MAX_EFFECTS, Design, Grouping, without_group_means
from .._fit.options import Options
from .._random.structure import Structure, unidentified
from .._util import Array, InfeasibleModel
from ..families._base import is_built_in, traits
from .boundaries import has_own_noise

# For a term and a grouping factor, how a formula writes them; None if it cannot, or has done so.
# With "" as the factor, it is the term alone.
Spelling = Callable[[str, str], tuple[str, str] | None]

_MORE_VARIABLE = {
    "poisson": "family='negativebinomial'",
    "binomial": "family='betabinomial'",
    "zero-inflated poisson": "family=families.ZeroInflated('negativebinomial')",
    "hurdle poisson": "family=families.Hurdle('negativebinomial')",
}


@dataclass(frozen=True)
class Remedies:
    """Each method returns the code of a remedy, or "" if there is none for this model."""

    design: Design
    options: Options
    spelling: Spelling = lambda term, factor: None

    def robust_errors(self) -> str:
        if self.options.has_robust_errors:
            return ""
        is_related = any(grouping.relatedness for grouping in self.design.groupings)
        return "debias()" if is_related else "cov_type='cluster'"

    def more_variable_family(self) -> str:
        family = self.options.family
        is_usual = is_built_in(family) and family.link in ("log", "logit")
        return _MORE_VARIABLE.get(family.name, "") * is_usual or self.robust_errors()

    def extra_zeros(self) -> str:
        family = self.options.family
        is_base = is_built_in(family) and family.name in ("poisson", "negativebinomial")
        return f"family=families.ZeroInflated({family.name!r})" if is_base else ""

    def zero_formula(self, names: list[str]) -> str:
        written = [self.spelling(name, "") for name in without_group_means(names)]
        terms = " + ".join(spelling[0] for spelling in written if spelling)
        return f"zero_formula={'~ ' + terms!r}" if terms else ""

    def serial_model(self) -> str:
        """Return a sentence and no code, since only the user knows whether there is a time."""
        design = self.design
        way = "an ar1 in residual="
        is_weighted = design.var_weights is not None or (design.frequency != 1).any()
        if is_weighted or not traits(self.options.family).quadratic:
            way = "a latent ar1 process in the formula"
        return "" if design.series else f" If they have an order in time, {way} models that."

    def within_groups(self) -> str:
        return "mundlak=True" if isinstance(self.design.exog, np.ndarray) else ""

    def slope(self, name: str, factor: Grouping) -> str:
        """Return a random slope for a number, and an effect for each cell for a factor."""
        term = next((term for term in self.design.terms if term.name == name), None)
        groupings = list(self.design.groupings)
        written = self.spelling(name, factor.name) if term else None
        # A series may hold the new effects' covariance already, which nothing here can tell.
        if term is None or written is None or self.design.series:
            return ""
        values = self.design.dense(list(term.columns))
        first = self.design.names[term.columns[0]]
        f = [grouping.name for grouping in groupings].index(factor.name)
        if first == name and len((current := groupings[f]).names) < MAX_EFFECTS:
            exog = np.c_[current.exog, values]
            blocks = (*current.blocks, max(current.blocks) + 1)
            groupings[f] = replace(current, exog=exog, names=(*current.names, name), blocks=blocks)
            code = "(0 + {} | {})".format(*written)
        elif first.startswith(f"{name}[T."):
            groupings.append(_cells(np.c_[groupings[f].codes, values]))
            code = "(1 | {1}:{0})".format(*written)
        else:
            return ""
        return code * self._is_identified(tuple(groupings))

    def _is_identified(self, groupings: tuple[Grouping, ...]) -> bool:
        frequency = self.design.frequency
        noisy = has_own_noise(self.design, self.options.family)
        if np.ndim(self.options.priors.wishart_scale):  # which is for the present effects
            return False
        try:
            structure = Structure(groupings, frequency, standardize=True)
        except InfeasibleModel:
            return False
        is_per_row = noisy and groupings[-1].n_levels == frequency.sum()
        return not (is_per_row or unidentified(structure, frequency, noisy))


def _cells(table: Array) -> Grouping:
    """Return a random intercept for each distinct row of the table."""
    levels, codes = np.unique(table, axis=0, return_inverse=True)
    return Grouping("", codes.ravel(), len(levels), np.ones((len(table), 1)), ("Intercept",), (0,))
