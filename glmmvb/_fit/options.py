"""The options of a model and of its fit."""

from dataclasses import dataclass, replace

from .. import updaters as built_in
from .._design.design import Design
from .._design.risk_sets import RiskSets
from .._priors import Priors
from ..families import Family, Poisson
from ..updaters._updaters import factor_of, user_defined


@dataclass(frozen=True)
class Options:
    """What the user asked for, in the constructor and in ``fit``."""

    family: Family
    priors: Priors
    select: str = "terms"
    heredity: bool | None = None
    method: str = "auto"
    updaters: tuple[built_in.Updater, ...] = ()
    maxiter: int | None = None
    tol: float | None = None
    seed: int = 0
    robust: bool = True
    reml: bool | None = None  # None is REML where it applies
    cov_type: str = "model"
    mundlak: bool = False
    fdr: float | None = None
    cluster: tuple[str, ...] = ()  # the names of `Design.clusters`
    # If the table is that of double selection, its errors: "model", "cluster" or "wider".
    debiased: str | None = None

    @property
    def whole_terms(self) -> bool:
        """Whether a term's columns enter together; the article penalizes each by itself."""
        return self.select == "terms" and self.method == "auto"

    @property
    def keeps_margins(self) -> bool:
        """Whether heredity holds; the article has none."""
        return self.method == "auto" if self.heredity is None else self.heredity

    @property
    def has_robust_errors(self) -> bool:
        """Whether the table's errors hold also where the model does not."""
        return self.cov_type == "cluster" or self.debiased == "wider"

    @property
    def user_updaters(self) -> dict[str, built_in.Updater]:
        """The updaters whose class is the user's own, by factor."""
        return user_defined(self.updaters)

    def for_refit(self) -> "Options":
        """The options of an unpenalized fit that follows this one: the default method."""
        options = replace(self, method="auto", maxiter=None, tol=None, fdr=None, debiased=None)
        if self.method == "auto":
            return options
        # The user's updaters stay, and go on seeing each column as a term.
        updaters = tuple(self.user_updaters.values())
        select = "columns" if updaters else self.select
        return replace(options, updaters=updaters, select=select, heredity=self.keeps_margins)

    def unpenalized(self) -> "Options":
        """The options without a user's q(λ) and q(r), which would look for penalized terms."""
        prior = user_defined(self.updaters, "shrinkage", "shape")
        return replace(self, updaters=tuple(u for u in self.updaters if factor_of(u) not in prior))


# --------------------------------------------------------------------------------------------------
# A Cox model as the fit sees it: each row's event is a Poisson count.


class EventCounts(Poisson):
    """Marks a design whose y is the event, and whose field "stop" is the time."""

    name = "cox"

    def __init__(self, ties: str) -> None:
        self.ties = ties


def risk_sets_of(design: Design, family: Family) -> RiskSets | None:
    """Return the risk sets of such a design, and None for any other."""
    if not isinstance(family, EventCounts):
        return None
    response = design.fields | {"y": design.fields["stop"]}
    return RiskSets(response, design.frequency, family.ties == "efron")
