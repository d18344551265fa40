"""The options of a model and of its fit."""

from dataclasses import dataclass, replace

from .. import updaters as built_in
from .._priors import Priors
from ..families import Family


@dataclass(frozen=True)
class Options:
    """What the user asked for, in the constructor and in ``fit``."""

    family: Family
    priors: Priors
    select: str = "terms"
    heredity: bool = False
    method: str = "auto"
    updaters: tuple[built_in.Updater, ...] = ()
    maxiter: int | None = None
    tol: float | None = None
    seed: int = 0
    robust: bool = True
    reml: bool = False
    cov_type: str = "model"
    mundlak: bool = False
    fdr: float | None = None

    @property
    def whole_terms(self) -> bool:
        """Whether a term's columns enter together; the article penalizes each by itself."""
        return self.select == "terms" and self.method == "auto"

    def for_refit(self) -> "Options":
        """The options of an unpenalized fit that follows this one: the default method."""
        own = self.updaters if self.method == "auto" else ()
        return replace(self, method="auto", updaters=own, maxiter=None, tol=None, fdr=None)
