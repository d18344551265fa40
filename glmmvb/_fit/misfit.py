"""Say when the design effects are clearly above 1, what the likely cause is, and what to do."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from .._random.clustering import clustering
from .._select.design_effects import Scores
from .._select.evidence import Evidence, clusterings
from .._util import Array, listing
from ..families import NegativeBinomial
from ..families._base import traits
from ..families._density import Density
from ..updaters import State

# A gain in log-likelihood, and a tail probability for all terms together, that a right model
# rarely gives.
_CLEAR_GAIN, _CLEAR_TAIL = 6.0, 2e-3
_GENERAL, _SINGLE = 1.35, 1.5  # design effects worth a word: of most terms, and of a single one
# Once the misfit is sure, less will do to name its cause.
_TYPICAL, _LIKELY_TAIL, _EACH_TAIL = 1.25, 0.02, 0.02
_WARNING = 2.0  # a design effect at which a 95% interval covers 83%
_MOST = 5  # terms from which their median says what is typical
_CLEAR_Z = 4.0  # of the correlation between neighboring rows
# The alternatives that counts are compared with: shares of extra zeros, and values of 1 / theta.
_ZEROS, _DISPERSIONS = np.linspace(0.05, 0.8, 16), np.geomspace(0.01, 10, 13)

Names = Callable[[Array], list[str]]


def misfit_notes(
    state: State, evidence: Evidence, names: Names, clustered: bool
) -> list[tuple[str, str]]:
    """Return a remark on the misfit, and a warning if it spoils the printed standard errors."""
    misfit, seen, scores = evidence.misfit, evidence.misfit.own_df > 0, evidence.scores
    if scores is None or not seen.any():
        return []
    effect, general = misfit.effect, False
    if (doubted := np.isfinite(misfit.df[seen]).any()) and np.median(effect[seen]) >= _GENERAL:
        general = bool(np.median(misfit.doubt[seen]) > _CLEAR_GAIN)
    single = _stands_out(misfit.own, misfit.own_df, _CLEAR_TAIL) & (effect >= _SINGLE)
    allowed_for = doubted and (general or single.any())
    if not allowed_for and state.problem.has_scale:
        # Unequal variances show far more clearly among the rows than among the clusters.
        effect, df = np.ones(len(seen)), np.zeros(len(seen))
        effect[evidence.present], df[evidence.present] = _among_rows(state, scores)
        single = _stands_out(effect, df, _CLEAR_TAIL)
    if not (general or single.any()):
        return []
    worst = np.where(single | general, effect, 0).argmax()
    size = f"typically {np.median(effect[seen]):.1f}, and up to " * bool(general and seen.sum() > 1)
    remark = (
        f"The data vary more than the model allows: the design effect is {size}"
        f"{effect[worst]:.1f} for {names(np.array([worst]))[0]!r}. "
    )
    if allowed_for and state.problem.terms.count:
        remark += "The selection allows for that; see .evidence. "
    causes = list(_causes(state, evidence, scores, names))
    remark += " ".join(causes) or "The cause is unclear: check the link, and look for outliers."
    notes = [("remark", remark)]

    spoilt = np.flatnonzero(evidence.kept & (effect >= _WARNING) & (single | general))
    if len(spoilt) and not clustered:
        spoilt = spoilt[np.argsort(-effect[spoilt])]
        message = (
            f"The standard errors of {listing(names(spoilt))} are too small, by a factor of up to "
            f"about {np.sqrt(effect[spoilt[0]]):.1f}, since the model does not hold. Use "
            "cov_type='cluster' or debias(), or a model that suits the data: summary() names "
            "the likely cause."
        )
        notes.append(("misfit", message))
    return notes


def _stands_out(effects: Array, df: Array, tail: float) -> Array:
    """Mark the estimates that are clearly and notably above 1."""
    chance = special.chdtrc(np.maximum(df, 1e-9), df * np.maximum(effects, 0))
    return (df > 0) & (effects >= _SINGLE) & (chance < tail / max((df > 0).sum(), 1))


def _among_rows(state: State, scores: Scores) -> tuple[Array, Array]:
    """Return the design effects if each row is a cluster, and their df."""
    problem = state.problem
    effects, df = scores.own_effects(clustering(problem.structure, problem.frequency, None))
    # The random effects take this share of each row's score.
    taken = state.integral.curvature @ state.predictor()[1] / problem.nobs
    return effects / (1 - scores.in_rows * min(taken, 1 / 2)), df


def _causes(state: State, evidence: Evidence, scores: Scores, names: Names) -> Iterator[str]:
    """Tell dependence, which shows only among clusters, from variance, which shows among rows."""
    problem, cells = state.problem, clusterings(state.problem)[0]
    among_clusters, df = scores.own_effects(cells)
    among_rows, rows_df = _among_rows(state, scores)
    within = (df > 0) & ~scores.between
    # Of crossed factors, that within which the rows depend most on each other is named.
    found = {f: scores.dependence(state.groups[f]) for f in cells.factors}
    f = max(found, key=lambda f: found[f][0][within].max(initial=0.0))
    (ratio, ratio_df), factor = found[f], problem.structure.groupings[f].name
    many = np.count_nonzero(within) >= _MOST
    usual = float(np.median(ratio[within])) if many else 1.0

    excess = np.where(within, ratio / max(usual, 1), 0)
    # One slope must stand out clearly, but several that each do so a little say as much.
    sloped = np.flatnonzero(_stands_out(excess, ratio_df, _EACH_TAIL * within.sum()))
    if special.bdtrc(len(sloped) - 1, max(within.sum(), 1), _EACH_TAIL) > _LIKELY_TAIL:
        sloped = np.flatnonzero(_stands_out(excess, ratio_df, _LIKELY_TAIL))
    if len(sloped):
        terms = names(evidence.present[sloped[np.argsort(-ratio[sloped])]])
        yield (
            f"The slope of {listing(terms, 5)} seems to vary between groups: add "
            f"(0 + {terms[0]} | {factor})."
        )
    if usual >= _TYPICAL or _neighbors_agree(state, scores, state.groups[f]):
        yield (
            f"Rows within the groups of {factor!r} seem to be dependent, as under serial "
            f"correlation: add a random slope on time, (0 + time | {factor}), or a factor for "
            "smaller groups, and report cov_type='cluster'."
        )
    spread = within.any() and np.median(among_rows[within]) >= _TYPICAL
    kind, largest = traits(state.family), (state.y * state.weights / problem.frequency).max()
    counts = largest > 1 and not problem.has_scale and (kind.trials or state.family.link == "log")
    if _has_extra_zeros(state):
        yield (
            "There seem to be extra zeros: use family=families.ZeroInflated('poisson'), or "
            "ZeroInflated('negativebinomial') if the other counts are overdispersed too."
        )
    elif spread and counts:
        remedy = "family='betabinomial'" if kind.trials else "family='negativebinomial'"
        remedy = "the base 'negativebinomial'" if problem.has_parameters else remedy
        yield (
            f"The counts seem overdispersed: use {remedy}, or a random effect for each row, "
            "(1 | row). Slopes that vary between groups can look the same."
        )
    elif problem.has_scale and (
        spread or _stands_out(among_rows, rows_df, _LIKELY_TAIL)[ratio < _WARNING].any()
    ):
        yield (
            "The rows seem to have unequal variances, or outliers: transform the response, pass "
            "var_weights, or try family='gamma' or 'student'; and report cov_type='cluster'."
        )
    if _stands_out(among_clusters, df, _CLEAR_TAIL)[scores.between].any():
        yield "The groups' effects seem to have unequal variances: report cov_type='cluster'."


def _neighbors_agree(state: State, scores: Scores, codes: Array) -> bool:
    """Say whether the residuals of successive rows of a group are clearly correlated."""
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
