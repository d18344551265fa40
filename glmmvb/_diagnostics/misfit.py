"""Say when the design effects are clearly above 1, what the likely cause is, and what to do."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from .._fit.estimates import Note
from .._select.evidence import Evidence
from .._util import Array, listing
from .._vcov.clustering import clusters_of
from .._vcov.design_effects import LEAST_PRIOR_DF, DesignEffects, Scores
from ..families import NegativeBinomial
from ..families._base import traits
from ..families._density import Density
from ..updaters import State
from .remedies import Remedies

# A gain in log-likelihood, and a tail probability for all terms together, that a right model
# rarely gives.
_CLEAR_GAIN, _CLEAR_TAIL = 6.0, 2e-3
_GENERAL, _SINGLE = 1.35, 1.5  # design effects worth a word: of most terms, and of a single one
# Once the misfit is sure, less will do to name its cause.
_TYPICAL, _LIKELY_TAIL, _EACH_TAIL = 1.25, 0.02, 0.02
_WARNING = 2.0  # a design effect at which a 95% interval covers 83%
_MOST = 5  # terms from which their median says what is typical
_NAMED = 3  # terms in one note
_CLEAR_Z = 4.0  # of the correlation between neighboring rows
# The alternatives that counts are compared with: shares of extra zeros, and values of 1 / theta.
_ZEROS, _DISPERSIONS = np.linspace(0.05, 0.8, 16), np.geomspace(0.01, 10, 13)

Names = Callable[[Array], list[str]]


def misfit_notes(
    state: State, evidence: Evidence, names: Names, remedies: Remedies, allowed_for: bool
) -> list[Note]:
    """Return remarks on the misfit, and a warning if it spoils the printed standard errors.

    `allowed_for` says that the terms were chosen with these design effects.
    """
    misfit, scores = evidence.misfit, evidence.scores
    if misfit is None or scores is None or not (seen := misfit.among_clusters.df > 0).any():
        return []

    def named(places: Array) -> list[str]:
        return names(evidence.present[places])

    (own, df), effect = misfit.among_clusters, evidence.design_effect[evidence.present]
    pooled = _stands_out(own[None] @ df / df.sum(), df.sum()[None], _CLEAR_TAIL, _GENERAL)
    general = bool(pooled[0] and np.median(effect[seen]) >= _GENERAL)
    single = _stands_out(own, df, _CLEAR_TAIL) & (effect >= _SINGLE)
    if not (general or single.any()) and state.problem.has_scale:
        # Unequal variances show far more clearly among the rows than among the clusters.
        single, used = _stands_out(*misfit.among_rows, _CLEAR_TAIL), effect
        effect = misfit.among_rows.estimate
        allowed_for &= bool((used[single] >= _SINGLE).all())
    # Only the main predictor's terms can have slopes, and say much about the rows.
    is_main = evidence.part[evidence.present] == 0
    notes = _varying_effects(state, misfit, scores, is_main, named, remedies)
    if not (general or single.any()):
        return notes
    worst = np.where(single | general, effect, 0).argmax()
    causes = list(_causes(state, misfit, scores, is_main, named, remedies))
    if not (causes or traits(state.family).quasi):
        causes = [("The data vary more than the model allows", remedies.robust_errors())]
    for place, (cause, remedy, *more) in enumerate(causes):
        size = f": the design effect is up to {effect[worst]:.1f}" * (place == 0)
        notes.append(Note.advising("remark", f"{cause}{size}.{''.join(more)}", remedy))
    size = f"The largest design effect is {effect[worst]:.1f}, for {named(np.array([worst]))[0]!r}"
    size += f", and the median is {np.median(effect[seen]):.1f}" * bool(general and seen.sum() > 1)
    notes.append(Note("detail", size + "." + " The selection allows for them." * allowed_for))

    spoilt = np.flatnonzero(scores.efficient.active & (effect >= _WARNING) & (single | general))
    if len(spoilt) and (remedy := remedies.robust_errors()):
        effect = np.maximum(effect, own)  # an error rests on the term's own design effect
        spoilt = spoilt[np.argsort(-effect[spoilt])]
        finding = (
            f"The standard errors of {listing(named(spoilt), _NAMED)} are too small, by a factor "
            f"of up to about {np.sqrt(effect[spoilt[0]]):.1f}."
        )
        notes.append(Note.advising("misfit", finding, remedy))
    return notes


def _stands_out(effects: Array, df: Array, tail: float, least: float = _SINGLE) -> Array:
    """Mark the ratios of variances that are at least `least`, and significant at the level `tail`
    after Bonferroni's correction.
    """
    chance = special.chdtrc(np.maximum(df, 1e-9), df * np.maximum(effects, 0))
    return (df > 0) & (effects >= least) & (chance < tail / max((df > 0).sum(), 1))


def _varying_effects(
    state: State,
    misfit: DesignEffects,
    scores: Scores,
    is_main: Array,
    names: Names,
    remedies: Remedies,
) -> list[Note]:
    """Remark on kept terms whose effects differ between groups, where those are too few for the
    rule to allow for it.
    """
    cells, (own, df) = clusters_of(state.problem), misfit.among_clusters
    usual = max(misfit.dependence.typical, 1) * np.maximum(misfit.among_rows.estimate, 1)
    tested = scores.efficient.active & is_main & ~scores.between & (cells.fewest <= LEAST_PRIOR_DF)
    if not len(varying := np.flatnonzero(_stands_out(own / usual, df * tested, _LIKELY_TAIL))):
        return []
    factor, varying = cells.factors[0].name, varying[np.argsort(-(own / usual)[varying])]
    finding = (
        f"The effect of {listing(names(varying), _NAMED)} differs between the {cells.fewest} "
        f"groups of {factor!r}."
    )
    if remedies.options.has_robust_errors:
        return [Note("remark", f"{finding} The interval is that of its mean over new groups.")]
    finding += " Its mean over new groups is less sure than shown."
    return [Note.advising("remark", finding, "debias()")]


def _causes(
    state: State,
    misfit: DesignEffects,
    scores: Scores,
    is_main: Array,
    names: Names,
    remedies: Remedies,
) -> Iterator[tuple[str, ...]]:
    """Yield each likely cause with its remedy, and maybe a sentence on a better model.

    Dependence shows only among clusters, and a wrong variance among rows too.
    """
    problem, cells = state.problem, clusters_of(state.problem)
    (among_clusters, df), (among_rows, rows_df) = misfit.among_clusters, misfit.among_rows
    within = (df > 0) & is_main & ~scores.between
    # Of crossed factors, that within which the rows depend most on each other is named.
    found = {cells.factors[0]: misfit.among_clusters}
    if len(cells.factors) > 1:
        found = {f: scores.own_ratios(clusters_of(problem, (f,)))[1] for f in cells.factors}
    f = max(found, key=lambda f: found[f][0][within].max(initial=0.0))
    (ratio, ratio_df), factor = found[f], f.name
    ratio = ratio / np.maximum(among_rows, misfit.variance.ratio[:-1])
    many = np.count_nonzero(within) >= _MOST
    usual = float(np.median(ratio[within])) if many else 1.0

    excess = np.where(within, ratio / max(usual, 1), 0)
    # One slope must stand out clearly, but several that each do so a little say as much.
    sloped = np.flatnonzero(_stands_out(excess, ratio_df, _EACH_TAIL * within.sum()))
    if special.bdtrc(len(sloped) - 1, max(within.sum(), 1), _EACH_TAIL) > _LIKELY_TAIL:
        sloped = np.flatnonzero(_stands_out(excess, ratio_df, _LIKELY_TAIL))
    terms = names(sloped[np.argsort(-ratio[sloped])])
    kind, robust = traits(state.family), remedies.robust_errors()
    spread = within.any() and np.median(among_rows[within]) >= _TYPICAL
    largest = (state.y * state.weights / problem.frequency).max()
    counts = largest > 1 and not problem.has_scale and (kind.trials or state.family.link == "log")
    # The family comes first, since a wrong one can look like all the rest.
    if extra_zeros := not kind.quasi and _has_extra_zeros(state):
        yield "There seem to be extra zeros", remedies.extra_zeros()
    elif spread and counts:
        yield "The counts seem overdispersed", remedies.more_variable_family()
    if terms and not extra_zeros:
        offers = ((term, remedies.slope(term, f)) for term in terms[:_NAMED])
        term, remedy = next((offer for offer in offers if offer[1]), (terms[0], robust))
        yield f"The slope of {term!r} seems to vary between groups", remedy
    if usual >= _TYPICAL or _neighbors_agree(state, scores, f.codes):
        cause = f"Rows within {factor!r} seem dependent, as under serial correlation"
        yield cause, robust, remedies.serial_model()
    unequal = spread or _stands_out(among_rows, rows_df, _LIKELY_TAIL)[ratio < _WARNING].any()
    if unequal and problem.has_scale and not (extra_zeros or kind.quasi):
        yield "The rows seem to have unequal variances, or outliers", robust
    if _stands_out(among_clusters, df, _CLEAR_TAIL)[scores.between].any():
        yield "The groups' effects seem to have unequal variances", robust


def _neighbors_agree(state: State, scores: Scores, codes: Array) -> bool:
    """Say whether the residuals have a clear autocorrelation at lag 1 within groups."""
    order, curvature = np.argsort(codes, kind="stable"), state.integral.curvature
    residuals = scores.residuals[: len(codes)] / np.sqrt(curvature + 1e-3 * curvature.mean())
    products = (residuals[order[1:]] * residuals[order[:-1]])[np.diff(codes[order]) == 0]
    return bool(products.sum() > _CLEAR_Z * np.sqrt(products @ products))


def _has_extra_zeros(state: State) -> bool:
    """Say whether extra zeros explain the counts clearly, and better than overdispersion does."""
    y, weights, eta = state.y, state.weights, state.predictor()[0]
    if state.family.link != "log" or y.min() != 0 or (y != y.round()).any():
        return False
    if state.density.declared or state.problem.observed is not y:  # it may have its own zeros
        return False

    def rows(density: Density, shift: float = 0.0) -> Array:
        return density.log_density(y, eta + shift)[0] + density.family.log_constant(y, 1 + 0 * y)

    def inflated(share: float) -> float:
        counted = np.log1p(-share) + rows(state.density, -np.log1p(-share))
        return float(weights @ np.where(y == 0, np.logaddexp(np.log(share), counted), counted))

    dispersed = max(weights @ rows(Density(NegativeBinomial(), d)) for d in _DISPERSIONS)
    rival = max(dispersed, weights @ rows(state.density) + _CLEAR_GAIN)
    return bool(max(map(inflated, _ZEROS)) > rival)
