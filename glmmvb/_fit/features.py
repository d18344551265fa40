"""The features of a fit, by their names in `_conflicts`, and what its updaters must handle."""

from collections.abc import Iterator

import numpy as np

from .. import _conflicts as names
from .._conflicts import conflict, conflicts, refuse
from .._design.design import Design
from ..families._base import traits
from ..updaters import Updater
from ..updaters._state import MOVING, State
from ..updaters._updaters import CLASSES, factor_of
from .options import EventCounts, Options

# The name of each feature in `Updater.handles`.
_ABILITIES = {
    names.REML: "reml",
    names.RESIDUAL: "residual",
    names.PROCESS: "process",
    names.SMOOTH: "smooths",
    names.PARTS: "parts",
    names.COX: "cox",
}


def features_of(design: Design, options: Options, tables: int = 1) -> set[str]:
    """Return the features of a model with so many tables. They are the same in each."""
    priors = options.priors
    family = options.family
    series = design.series
    has = {
        names.PAPER: options.method == "paper",
        names.REML: options.reml,
        names.FDR: options.fdr is not None,
        names.HEREDITY: options.heredity,
        names.MUNDLAK: options.mundlak,
        names.COLUMNS: options.select == "columns",
        names.SLOPES: design.slopes,
        names.RESIDUAL: series and not series.latent,
        names.PROCESS: series and series.latent,
        names.SMOOTH: any(term.curves for term in design.terms),
        names.PARTS: design.parts,
        names.FREQUENCIES: (design.frequency != 1).any(),
        names.PRECISIONS: design.var_weights is not None,
        names.SPARSITY: priors.sparsity != 1,
        names.SHAPE: any(p is not None for p in (priors.r, priors.r_prior, priors.s_prior)),
        names.WISHART: priors.wishart_df is not None or priors.wishart_scale is not None,
        names.WISHART_SIZE: priors.wishart_df is not None or np.ndim(priors.wishart_scale),
        names.SCALE: priors.scale_prior is not None,
        names.NOT_NORMAL: not traits(family).quadratic,
        names.COX: isinstance(family, EventCounts),
        names.START: "start" in design.fields,
        names.IMPUTATIONS: tables > 1,
    }
    return {name for name, is_present in has.items() if is_present}


def _demands(features: set[str], options: Options) -> Iterator[tuple[str, str, Updater]]:
    """Yield each feature that an updater must handle, its name there, and each passed updater."""
    for feature, ability in _ABILITIES.items():
        if feature in features:
            yield from ((feature, ability, updater) for updater in options.updaters)


def _unable(feature: str, updater: Updater, why: str) -> Exception:
    named = f"{type(updater).__name__}, an updater of the {factor_of(updater)} that {why}"
    return conflict(feature, names.UPDATER, named)


def refuse_conflicts(features: set[str], options: Options) -> None:
    """Raise a ValueError that names the first two features which do not combine."""
    refuse(features)
    for feature, ability, updater in _demands(features, options):
        if ability not in updater.handles:
            raise _unable(feature, updater, f"does not handle {ability!r}")


def refuse_departures(features: set[str], options: Options, state: State) -> None:
    """Refuse an updater that handles a feature only by the default Newton step, and has left it."""
    for feature, ability, updater in _demands(features, options):
        factor = factor_of(updater)
        if (
            factor in MOVING
            and factor not in state.joint
            and ability not in CLASSES[factor].handles
        ):
            raise _unable(feature, updater, "changes the result of the default one")


def allows_reml(features: set[str], options: Options) -> bool:
    """Say whether REML applies to the model. An updater is judged by what it does, in the fit."""
    return options.reml is not False and not any(conflicts(features | {names.REML}))
