"""Choose the random slopes, which are the support of q(Q)."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._conflicts import RESTRICTED, SLOPES, conflict
from .._design.basis import build_basis
from .._design.design import MAX_EFFECTS, Design
from .._optimize.loop import Control, Observer, fit_given_terms, start_on
from .._optimize.start import ParameterValues, coefficients
from .._priors import Priors
from .._select.rule import Rule
from .._select.slopes import SlopeFit, SlopeSearch
from .._util import Array, InfeasibleModel, Note, listing
from ..updaters import GaussianEffects
from ..updaters._newton import distance
from ..updaters._updaters import user_defined
from .fitting import Fitted, fit_tables, state_at
from .methods import features_of, refuse_conflicts
from .options import Options
from .restrictions import restricted_factors

# --------------------------------------------------------------------------------------------------
# Unpenalized fits of a design with some of its candidate slopes, for their likelihood ratios.

# A last step of a tenth of a standard error leaves far less than 0.01 of the ratio to gain.
_TRIAL = Control(maxiter=40, tol=0.1, distance=distance)
_OFF_ZERO = 1e-3  # the variance that each effect adds to the predictor at the least, in its units


class SlopeFits:
    """The trials beside one set of fixed columns.

    All have a normal q(b): it is quick for any number of effects, and its bound does not favor a
    larger model.
    """

    def __init__(self, design: Design, options: Options, support: Array, variances: Array) -> None:
        self.design = design
        self.support = support
        self.variances = variances  # from which each slope starts; the search keeps them current
        priors = Priors(sparsity=options.priors.sparsity)
        updaters = GaussianEffects(), *user_defined(options.updaters, "dispersion").values()
        self.options = Options(options.family, priors, updaters=updaters, robust=False)
        self._done: dict[tuple[bytes, bytes, int | None], SlopeFit | None] = {}

    def fit(
        self, kept: Array, fixed: Array, near: SlopeFit, uncorrelated: int | None = None
    ) -> SlopeFit | None:
        """Fit the `kept` slopes, with the fixed terms of those in `fixed`; None if that fails.

        The slope `uncorrelated` is centered, and is given no covariances.
        """
        fixed_columns = [j for s in np.flatnonzero(fixed) for j in self.design.slopes[s].fixed]
        support = np.concatenate([self.support, np.setdiff1d(fixed_columns, self.support)]).astype(
            int
        )
        key = (kept.tobytes(), support.tobytes(), uncorrelated)
        if key not in self._done:
            self._done[key] = None
            # A slope that repeats the others is refused, and so is a model that is too large.
            with suppress(InfeasibleModel, np.linalg.LinAlgError):
                self._done[key] = self._fitted(kept, support, near, uncorrelated)
        return self._done[key]

    def _fitted(
        self, kept: Array, support: Array, near: SlopeFit, uncorrelated: int | None
    ) -> SlopeFit | None:
        design = self.design.keeping(kept)
        effects = self.design.effects(kept)
        if uncorrelated is not None:
            slope = self.design.slopes[uncorrelated]
            design = _uncorrelated(
                design, slope.factor, np.isin(effects[slope.factor], slope.columns)
            )
        basis = build_basis(design, support, True, False, True)
        params = coefficients(near.state)[0]
        covariances = self._start(design, effects, near)
        values = ParameterValues(
            params, covariances, near.state.precision.serial, near.state.dispersion
        )
        state, updaters = state_at(design, self.options, basis, values)
        start = start_on(state, np.zeros(0, dtype=bool), updaters)  # it has no penalized terms
        end, _, status = fit_given_terms(start, updaters, _TRIAL)
        return SlopeFit(end, effects) if status != "diverged" else None

    def _start(self, design: Design, effects: list[Array], near: SlopeFit) -> list[Array]:
        """Return the covariances of a fit close by, with a variance for each new slope."""
        variances = [np.zeros(len(grouping.names)) for grouping in self.design.groupings]
        for slope, variance in zip(self.design.slopes, self.variances):
            variances[slope.factor][list(slope.columns)] = variance
        covariances = []
        for f, (kept_effects, grouping) in enumerate(zip(effects, design.groupings)):
            cov = np.diag(variances[f][kept_effects])
            known = np.isin(kept_effects, near.effects[f])
            there = np.isin(near.effects[f], kept_effects)
            cov[np.ix_(known, known)] = near.state.covariances[f][np.ix_(there, there)]
            # A variance of exactly 0 would have no gradient.
            least = _OFF_ZERO * near.state.problem.unit**2 / (grouping.exog**2).mean(axis=0)
            covariances.append(
                cov * np.equal.outer(grouping.blocks, grouping.blocks) + np.diag(least)
            )
        return covariances


def _uncorrelated(design: Design, factor: int, is_slope: Array) -> Design:
    """Make these effects independent of all others, and free of their columns' origins."""
    grouping = design.groupings[factor]
    groupings = list(design.groupings)
    center = np.average(grouping.exog, axis=0, weights=design.frequency) * is_slope
    blocks = np.where(
        is_slope, max(grouping.blocks) + 1 + np.arange(len(is_slope)), grouping.blocks
    )
    groupings[factor] = replace(grouping, exog=grouping.exog - center, blocks=tuple(blocks))
    return replace(design, groupings=tuple(groupings))


# --------------------------------------------------------------------------------------------------
# Choose the random slopes, which are the support of q(Q).
#
# The choice is updated each time the loop has settled, and the loop then runs on the kept slopes
# alone. So its cost does not grow with the candidates.

_ROUNDS = 5  # of the slopes and the fixed terms in turn; two mostly settle both


class Chosen(NamedTuple):
    """The fit of each table on the kept slopes, and the figures of each candidate slope."""

    fits: list[Fitted]
    slopes: dict[str, Array] | None


def fit_with_slopes(
    designs: Sequence[Design],
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Observer | None = None,
    barred: Sequence[int] = (),
) -> Chosen:
    """Fit as `fit_tables` does, and choose among the design's candidate slopes if it has any.

    The `barred` columns are no candidates.
    """

    def fit(designs: Sequence[Design], searched: bool) -> list[Fitted]:
        fits = fit_tables(designs, options, support, start_params, observe, searched, barred)
        return [replace(one, redundant=np.setdiff1d(one.redundant, barred)) for one in fits]

    if not designs[0].slopes:
        return Chosen(fit(designs, searched=False), None)
    refuse_conflicts(features_of(designs[0], options, len(designs)), options)
    (design,) = designs
    search = SlopeSearch(design, Rule(options.robust, options.fdr))
    seen = set()
    searched_beside = None  # the fixed columns with which the last search ended
    while True:
        kept = search.kept
        seen.add(kept.tobytes())
        settled = design.keeping(kept)
        (fitted,) = fit([settled], searched=True)
        if fitted.run.status in ("stopped", "diverged"):
            break
        if "precision" in restricted_factors(fitted):
            raise conflict(SLOPES, RESTRICTED)
        columns = fitted.support
        if set(columns.tolist()) != searched_beside:
            fitter = SlopeFits(design, options, columns, search.variances)
            end = search.update(fitted.run.state, fitter)
            if end is not None:
                searched_beside = set(coefficients(end)[1].tolist())
        if search.kept.tobytes() in seen or len(seen) == _ROUNDS:
            break
    return Chosen([fitted], search.figures | {"selected": kept})


def limit_notes(design: Design, chosen: Chosen) -> Iterator[Note]:
    """Yield a warning for each factor that had no room for a slope which seems to deserve it."""
    figures = chosen.slopes
    if figures is None:
        return
    waiting = ~figures["selected"] & (figures["statistic"] > figures["threshold"])
    for f, grouping in enumerate(chosen.fits[0].design.groupings):
        room = MAX_EFFECTS - len(grouping.names)
        waiting_slopes = [
            slope for slope, waits in zip(design.slopes, waiting) if waits and slope.factor == f
        ]
        names = listing(slope.name for slope in waiting_slopes if len(slope.columns) > room)
        if names:
            message = f"would take {grouping.name!r} beyond the limit of {MAX_EFFECTS} effects"
            yield Note(
                "boundary", f"The slope of {names} seems to vary, but {message}, and is left out."
            )
