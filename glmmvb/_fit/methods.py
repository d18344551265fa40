"""The two configurations of a fit, and what they refuse. Nothing below asks which one runs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _conflicts as names
from .. import updaters as built_in
from .._conflicts import conflict, conflicts, refuse
from .._design.design import Design
from .._integrate.refinement import FIRST_NODES
from .._optimize.loop import Control
from .._priors import Priors
from .._random.structure import arrange
from .._select.rule import Rule
from .._select.selector import ArticleSelector, RuleSelector, Selector
from .._vcov.clustering import sampling_units
from ..families import Family
from ..families._base import traits
from ..updaters import Updater
from ..updaters._effects import RestrictedEffects
from ..updaters._newton import distance
from ..updaters._shrinkage import FixedShape, FixedShrinkage, GammaShape
from ..updaters._state import MOVING, State
from ..updaters._updaters import CLASSES, Updaters, factor_of
from ..updaters._variances import ExpectedDispersion
from .options import EventCounts, Options

_WORK = 2.5e6  # rows times the points of the first grid, up to which a fit takes seconds
# Effects of one row that a grid can span. Those of a single factor all need many nodes, and
# those of an outer factor few.
_MOST_OF_ONE_FACTOR, _MOST_EFFECTS = 3, 4
_LAST_STEP = 1e-3  # standard errors; one that is taken, but may leave q(b) as it is
_MODEL_BASED = Rule(robust=False)


@dataclass(frozen=True)
class Method:
    """One configuration."""

    updaters: Updaters
    priors: Priors
    control: Control
    selector: Selector
    grouped: bool
    standardize: bool
    rule: Rule = _MODEL_BASED  # by which the terms are tested
    features: set[str] = field(default_factory=set)
    # The q(b) with which the loop goes on once the terms are chosen, if that is another.
    finish: built_in.EffectsUpdater | None = None


def configure(design: Design, options: Options, tables: int = 1) -> Method:
    """Choose the selector, updaters, priors and stopping rule."""
    features = features_of(design, options, tables)
    refuse_conflicts(features, options)
    if options.cov_type == "cluster":
        sampling_units(design.groupings, design.clusters)  # which may find that there are none
    method = {"auto": _default, "paper": _paper}[options.method](design, options)
    passed: dict[Any, Any] = {factor_of(updater): updater for updater in options.updaters}
    updaters = replace(method.updaters, **passed)
    control = replace(
        method.control,
        maxiter=options.maxiter or method.control.maxiter,
        tol=options.tol or method.control.tol,
    )
    has_reml = options.method == "auto" and allows_reml(features, options)
    finish = RestrictedEffects() if has_reml else None
    return replace(method, updaters=updaters, control=control, features=features, finish=finish)


def _best_effects(design: Design, family: Family) -> built_in.EffectsUpdater:
    """Quadrature wherever it is needed and affordable."""
    effects = sum(len(grouping.names) for grouping in design.groupings)
    most = _MOST_EFFECTS if len(design.groupings) > 1 else _MOST_OF_ONE_FACTOR
    affordable = effects <= 2 or (effects <= most and FIRST_NODES**effects * len(design.y) <= _WORK)
    if traits(family).quadratic or design.series:
        return built_in.GaussianEffects()
    if affordable and not arrange(design.groupings)[2]:
        return built_in.QuadratureEffects()
    return built_in.HybridEffects() if len(design.groupings) > 1 else built_in.GaussianEffects()


def _prior_updaters(priors: Priors, learned: built_in.ShapeUpdater) -> dict[str, Any]:
    if priors.shrinkage is not None:
        return {"shrinkage": FixedShrinkage(), "shape": FixedShape()}
    shape = learned if priors.r is None else FixedShape()
    return {"shrinkage": built_in.GammaShrinkage(), "shape": shape}


def _default(design: Design, options: Options) -> Method:
    priors = options.priors
    effects = _best_effects(design, options.family)
    wishart = priors.wishart_df is not None or priors.wishart_scale is not None
    gamma = priors.r_prior or priors.s_prior
    updaters = Updaters(
        coefficients=built_in.ProfiledCoefficients(),
        effects=effects,
        reference=effects,
        precision=built_in.WishartPrecision() if wishart else built_in.NewtonPrecision(),
        dispersion=(
            built_in.InverseGammaDispersion() if priors.scale_prior else built_in.NewtonDispersion()
        ),
        **_prior_updaters(priors, GammaShape() if gamma else built_in.SparsityShape()),
    )
    rule = Rule(options.robust, options.fdr)
    control = Control(maxiter=1000, tol=1e-3, distance=distance, last_step=_last_step)
    method = Method(
        updaters, priors, control, RuleSelector(rule), options.whole_terms, standardize=True
    )
    return replace(method, rule=rule)


def _last_step(state: State) -> float:
    """After a selection, the pass over the rows that this saves makes up for the tests' cost."""
    return _LAST_STEP if state.problem.terms.count else 0.0


def _paper(design: Design, options: Options) -> Method:
    priors = options.priors
    if priors.s is None and priors.s_prior is None and priors.shrinkage is None:
        priors = replace(priors, s=1e-5)
    conjugate = traits(options.family).quadratic or priors.scale_prior
    updaters = Updaters(
        coefficients=built_in.CoordinateDescent(),
        effects=built_in.ModeEffects(),
        reference=_best_effects(design, options.family),
        precision=built_in.WishartPrecision(),
        dispersion=built_in.InverseGammaDispersion() if conjugate else ExpectedDispersion(),
        **_prior_updaters(priors, built_in.StochasticShape()),
    )
    control = Control(maxiter=500, tol=1e-4, distance=_coefficient_change)
    return Method(
        updaters, priors, control, ArticleSelector(), options.whole_terms, standardize=False
    )


def _coefficient_change(old: State, new: State) -> float:
    """The article's stopping rule looks at β alone."""
    change = new.coefficients - old.coefficients
    moved = np.flatnonzero(change)
    # A term on its way out shrinks by less than any tolerance before it reaches zero.
    if ((old.sizes > 0) & (new.sizes < old.sizes / 2)).any():
        return np.inf
    return float(np.abs(old.problem.columns.to_user(moved)[1] @ change[moved]).max(initial=0.0))


# --------------------------------------------------------------------------------------------------
# The features of a fit, by their names in `_conflicts`, and what its updaters must handle.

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
