"""Say where the model does not fit the data, and what the likely cause is."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

from .._design.design import Design, term_names, without_group_means
from .._fit.estimates import term_of_columns
from .._fit.fitting import Fitted
from .._integrate.baseline import BaselineFactorization
from .._integrate.working_model import WorkingModel
from .._numerics import definite, inverse_cholesky
from .._random.structure import group_sums
from .._select.rule import Evidence, TermTests
from .._util import Array, Note, listing
from .._vcov.clustering import clusters_of
from .._vcov.design_effects import LEAST_PRIOR_DF, DesignEffects, Scores
from .._vcov.efficient_scores import proportional_hazards_tests
from .._vcov.variance_parameters import Absorbed, VarianceParameters
from ..families import NegativeBinomial
from ..families._base import traits
from ..families._density import Density
from .remedies import Remedies

# --------------------------------------------------------------------------------------------------
# Say when the design effects are clearly above 1, what the likely cause is, and what to do.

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
    working: WorkingModel, evidence: Evidence, names: Names, remedies: Remedies, allowed_for: bool
) -> list[Note]:
    """Return remarks on the misfit, and a warning if it spoils the printed standard errors.

    `allowed_for` says that the terms were chosen with these design effects.
    """
    misfit = evidence.misfit
    scores = evidence.scores
    if misfit is None or scores is None or not (seen := misfit.among_clusters.df > 0).any():
        return []

    def named(places: Array) -> list[str]:
        return names(evidence.present[places])

    (ratios, df) = misfit.among_clusters
    effect = evidence.design_effect[evidence.present]
    pooled = _stands_out(ratios[None] @ df / df.sum(), df.sum()[None], _CLEAR_TAIL, _GENERAL)
    general = bool(pooled[0] and np.median(effect[seen]) >= _GENERAL)
    single = _stands_out(ratios, df, _CLEAR_TAIL) & (effect >= _SINGLE)
    if not (general or single.any()) and working.problem.has_scale:
        # Unequal variances show far more clearly among the rows than among the clusters.
        single = _stands_out(*misfit.among_rows, _CLEAR_TAIL)
        used = effect
        effect = misfit.among_rows.estimate
        allowed_for &= bool((used[single] >= _SINGLE).all())
    # Only the main predictor's terms can have slopes, and say much about the rows.
    is_main = evidence.part[evidence.present] == 0
    notes = _varying_effects(working, misfit, scores, is_main, named, remedies)
    if not (general or single.any()):
        return notes
    worst = np.where(single | general, effect, 0).argmax()
    causes = list(_causes(working, misfit, scores, is_main, named, remedies))
    if not (causes or traits(working.family).quasi):
        causes = [("The data vary more than the model allows", remedies.robust_errors())]
    for place, (cause, remedy, *more) in enumerate(causes):
        size = f": the design effect is up to {effect[worst]:.1f}" if place == 0 else ""
        notes.append(Note.advising("remark", f"{cause}{size}.{''.join(more)}", remedy))
    size = f"The largest design effect is {effect[worst]:.1f}, for {named(np.array([worst]))[0]!r}"
    if general and seen.sum() > 1:
        size += f", and the median is {np.median(effect[seen]):.1f}"
    notes.append(
        Note("detail", size + "." + (" The selection allows for them." if allowed_for else ""))
    )

    spoilt = np.flatnonzero(scores.efficient.active & (effect >= _WARNING) & (single | general))
    if len(spoilt) and (remedy := remedies.robust_errors()):
        effect = np.maximum(effect, ratios)  # an error rests on the term's own design effect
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
    working: WorkingModel,
    misfit: DesignEffects,
    scores: Scores,
    is_main: Array,
    names: Names,
    remedies: Remedies,
) -> list[Note]:
    """Remark on kept terms whose effects differ between groups, where those are too few for the
    rule to allow for it.
    """
    cells = clusters_of(working.problem)
    (ratios, df) = misfit.among_clusters
    usual = max(misfit.dependence.typical, 1) * np.maximum(misfit.among_rows.estimate, 1)
    tested = scores.efficient.active & is_main & ~scores.between & (cells.fewest <= LEAST_PRIOR_DF)
    varying = np.flatnonzero(_stands_out(ratios / usual, df * tested, _LIKELY_TAIL))
    if not len(varying):
        return []
    factor = cells.factors[0].name
    varying = varying[np.argsort(-(ratios / usual)[varying])]
    finding = (
        f"The effect of {listing(names(varying), _NAMED)} differs between the {cells.fewest} "
        f"groups of {factor!r}."
    )
    if remedies.options.has_robust_errors:
        return [Note("remark", f"{finding} The interval is that of its mean over new groups.")]
    finding += " Its mean over new groups is less sure than shown."
    return [Note.advising("remark", finding, "debias()")]


def _causes(
    working: WorkingModel,
    misfit: DesignEffects,
    scores: Scores,
    is_main: Array,
    names: Names,
    remedies: Remedies,
) -> Iterator[tuple[str, ...]]:
    """Yield each likely cause with its remedy, and maybe a sentence on a better model.

    Dependence shows only among clusters, and a wrong variance among rows too.
    """
    problem = working.problem
    cells = clusters_of(working.problem)
    (among_clusters, df) = misfit.among_clusters
    (among_rows, rows_df) = misfit.among_rows
    within = (df > 0) & is_main & ~scores.between
    # Of crossed factors, that within which the rows depend most on each other is named.
    by_factor = {cells.factors[0]: misfit.among_clusters}
    if len(cells.factors) > 1:
        by_factor = {f: scores.own_ratios(clusters_of(problem, (f,)))[1] for f in cells.factors}
    f = max(by_factor, key=lambda f: by_factor[f][0][within].max(initial=0.0))
    (ratio, ratio_df) = by_factor[f]
    factor = f.name
    ratio = ratio / np.maximum(among_rows, misfit.variance.ratio[:-1])
    many = np.count_nonzero(within) >= _MOST
    usual = float(np.median(ratio[within])) if many else 1.0

    excess = np.where(within, ratio / max(usual, 1), 0)
    # One slope must stand out clearly, but several that each do so a little say as much.
    sloped = np.flatnonzero(_stands_out(excess, ratio_df, _EACH_TAIL * within.sum()))
    if special.bdtrc(len(sloped) - 1, max(within.sum(), 1), _EACH_TAIL) > _LIKELY_TAIL:
        sloped = np.flatnonzero(_stands_out(excess, ratio_df, _LIKELY_TAIL))
    terms = names(sloped[np.argsort(-ratio[sloped])])
    kind = traits(working.family)
    robust = remedies.robust_errors()
    spread = within.any() and np.median(among_rows[within]) >= _TYPICAL
    largest = (working.problem.y * working.problem.weights / problem.frequency).max()
    counts = largest > 1 and not problem.has_scale and (kind.trials or working.family.link == "log")
    # The family comes first, since a wrong one can look like all the rest.
    extra_zeros = not kind.quasi and _has_extra_zeros(working)
    if extra_zeros:
        yield "There seem to be extra zeros", remedies.extra_zeros()
    elif spread and counts:
        yield "The counts seem overdispersed", remedies.more_variable_family()
    if terms and not extra_zeros:
        offers = ((term, remedies.slope(term, f)) for term in terms[:_NAMED])
        term, remedy = next((offer for offer in offers if offer[1]), (terms[0], robust))
        yield f"The slope of {term!r} seems to vary between groups", remedy
    if usual >= _TYPICAL or _neighbors_agree(working, scores, f.codes):
        cause = f"Rows within {factor!r} seem dependent, as under serial correlation"
        yield cause, robust, remedies.serial_model()
    unequal = spread or _stands_out(among_rows, rows_df, _LIKELY_TAIL)[ratio < _WARNING].any()
    if unequal and problem.has_scale and not (extra_zeros or kind.quasi):
        yield "The rows seem to have unequal variances, or outliers", robust
    if _stands_out(among_clusters, df, _CLEAR_TAIL)[scores.between].any():
        yield "The groups' effects seem to have unequal variances", robust


def _neighbors_agree(working: WorkingModel, scores: Scores, codes: Array) -> bool:
    """Say whether the residuals have a clear autocorrelation at lag 1 within groups."""
    order = np.argsort(codes, kind="stable")
    curvature = working.integral.curvature
    residuals = scores.residuals[: len(codes)] / np.sqrt(curvature + 1e-3 * curvature.mean())
    products = (residuals[order[1:]] * residuals[order[:-1]])[np.diff(codes[order]) == 0]
    return bool(products.sum() > _CLEAR_Z * np.sqrt(products @ products))


def _has_extra_zeros(working: WorkingModel) -> bool:
    """Say whether extra zeros explain the counts clearly, and better than overdispersion does."""
    y = working.problem.y
    weights = working.problem.weights
    eta = working.predictor()[0]
    if working.family.link != "log" or y.min() != 0 or (y != y.round()).any():
        return False
    if working.density.declared or working.problem.observed is not y:  # it may have its own zeros
        return False

    def rows(density: Density, shift: float = 0.0) -> Array:
        return density.log_density(y, eta + shift)[0] + density.family.log_constant(y, 1 + 0 * y)

    def inflated(share: float) -> float:
        counted = np.log1p(-share) + rows(working.density, -np.log1p(-share))
        return float(weights @ np.where(y == 0, np.logaddexp(np.log(share), counted), counted))

    dispersed = max(weights @ rows(Density(NegativeBinomial(), d)) for d in _DISPERSIONS)
    rival = max(dispersed, weights @ rows(working.density) + _CLEAR_GAIN)
    return bool(max(map(inflated, _ZEROS)) > rival)


# --------------------------------------------------------------------------------------------------
# Warn where a term's effects within and between groups differ.
#
# A random effect is assumed to be independent of the covariates. If it is not, a coefficient is
# a mixture of two effects, and no standard error mends that. This is the score test for adding
# the term's group means to the model (Mundlak, 1978).

# The chance of a false warning, for all terms that the user has named, and for all others.
LEVEL_OF_NAMED, LEVEL_OF_OTHERS = 0.01, 0.002
_SAME = 1e-6  # share of the means' information that must be new to the model
_BALANCED = 1e-10  # share of a column's variance, below which its group means are all equal
_LEAST_LEFT = 1e-9  # of the variance between groups, once the means have explained their part


def differing_factors(
    design: Design, working: WorkingModel, columns: list[Array], levels: Array
) -> dict[str, Array]:
    """Return by factor the sets of active columns whose two effects differ, the clearest first.

    `levels` has the significance level of each set.
    """
    # The means of covariates that change with time depend on how long each group was followed.
    is_testable = columns and "start" not in design.fields
    p_values = dict(_tests(design, working, columns)) if is_testable else {}
    differing = {}
    for name, values in p_values.items():
        clear = np.flatnonzero(values < levels / len(p_values))
        if len(clear):
            differing[name] = clear[np.argsort(values[clear])]
    return differing


def within_between_note(terms: str, factor: str, remedies: Remedies) -> Note:
    """Return the warning."""
    finding = (
        f"The effect of {terms} within the groups of {factor!r} clearly differs from that between "
        "them, and the coefficient mixes the two."
    )
    return Note.advising("misfit", finding, remedies.within_groups())


def _tests(
    design: Design, working: WorkingModel, columns: list[Array]
) -> Iterator[tuple[str, Array]]:
    problem = working.problem
    structure = working.structure
    factorization = working.factorization
    subset = problem.columns.subset(working.active)
    main = slice(len(design.y))
    root = inverse_cholesky(definite(working.information(subset)))
    in_model = working.absorbed(subset) @ root
    step = subset.project(working.integral.stacked_score) @ root
    effects = structure.project(factorization.loaded, working.integral.score) - in_model @ step
    model = Absorbed(in_model, lambda: subset.times(root)[main])
    variance_parameters = VarianceParameters(working, problem.has_scale, model)

    # A term of several columns is tested in the direction of its estimate.
    estimate = working.coefficients[working.active] + root @ step
    directions = np.zeros((len(estimate), len(columns)))
    for direction, term_columns in zip(directions.T, columns):
        places = np.searchsorted(working.active, term_columns)
        direction[places] = estimate[places] / (np.linalg.norm(estimate[places]) or 1.0)
    values = subset.times(directions)[main]
    for f, grouping in enumerate(design.groupings):
        untestable = f in structure.priors or grouping.n_levels == len(design.y)
        if untestable or (shift := _shift(working, f)) is None:
            continue
        sizes = np.bincount(grouping.codes, design.frequency)[:, None]
        means = group_sums(grouping.codes, grouping.n_levels, values, design.frequency) / sizes
        # The means as values of the spherical effects, so that all else is done by level.
        spherical = np.zeros((structure.starts[-1], len(columns)))
        structure.split(spherical)[f][:] = means[:, None] * shift[:, None]
        taken = structure.whiten(spherical - factorization.solve(spherical))
        whole = (spherical * taken).sum(axis=0)
        shared = in_model.T @ spherical
        left = whole - (shared**2).sum(axis=0)
        new = (left > _SAME * whole) & (means.var(axis=0) > _BALANCED)
        scale = new / np.sqrt(np.where(new, left, 1))
        columns_of = partial(_added_columns, means, grouping.codes, model, shared)
        added = Absorbed(taken - in_model @ shared, columns_of)
        loads = variance_parameters.loads(added.times(np.diag(scale)))
        inverse_df = np.maximum((loads**2).sum(axis=0), 1 / problem.nobs)
        df_left = np.maximum(1 - variance_parameters.model_load @ loads - inverse_df, inverse_df)
        # From the score's chi-squared to the F of a fit with the means.
        chi_squared = (effects @ spherical * scale) ** 2
        statistic = chi_squared * df_left / np.maximum(1 - chi_squared * inverse_df, _LEAST_LEFT)
        yield grouping.name, special.fdtrc(1, df_left / inverse_df, statistic)


def _added_columns(means: Array, codes: Array, model: Absorbed, shared: Array) -> Array:
    """Return the group means by row, less what the model's columns explain of them."""
    return means[codes] - model.columns() @ shared


def _shift(working: WorkingModel, factor: int) -> Array | None:
    """Return the spherical effects that add 1 to each row of a group, if there is an intercept."""
    structure = working.structure
    exog = structure.groupings[factor].exog
    level = np.flatnonzero((exog.min(axis=0) == exog.max(axis=0)) & (exog[0] != 0))
    if not len(level):
        return None
    root = structure.covariances[factor].to_user(working.roots[factor])
    return np.linalg.inv(root)[:, level[0]] / exog[0, level[0]]


# --------------------------------------------------------------------------------------------------
# Warn where a Cox model's hazards are not proportional, or its strata bias the variances.

_LEVEL = 0.002  # the chance of a false warning, for all terms together
_BIASED = 0.5  # standard errors; with such a bias a 95% interval covers in 92%
_PROBES = 32  # which give a trace to about a tenth where it matters


def cox_notes(design: Design, working: WorkingModel, support: Array) -> Iterator[Note]:
    """Yield the notes on a Cox model: on its proportional hazards, and on its strata."""
    if working.problem.risk_sets is None:
        return
    tests = proportional_hazards_tests(design, working, support)[:-1]
    tests = sorted(tests, key=lambda pair: np.nan_to_num(pair[1].pvalue, nan=1))
    names = listing((name for name, test in tests if test.pvalue < _LEVEL / len(tests)), 3)
    if names:
        message = (
            f"The effect of {names} clearly changes with time, and its hazard ratio is an average "
            "over the follow-up; see test_proportional_hazards(). A factor can go into strata()."
        )
        yield Note("misfit", message)
    if working.problem.risk_sets.strata.any():
        for grouping, bias in zip(design.groupings, _variance_bias(working)):
            if bias > _BIASED:
                message = (
                    f"The baselines of the strata take a part of the variance of {grouping.name!r}"
                    f", which is too low by about {bias:.1f} standard errors. That pulls the "
                    "coefficients toward 0. Use fewer strata, or a random term in their place."
                )
                yield Note("approximation", message)


def _variance_bias(working: WorkingModel) -> Iterator[float]:
    """Yield the bias of each factor's variance, in its standard errors.

    Maximum likelihood takes the baseline as known. REML would add to the score of a log variance
    half the trace of what the baseline's error adds to the covariance of the spherical effects.
    The information on it is half the sum of squares of I less that covariance.
    """
    structure = working.structure
    factorization = working.factorization
    assert isinstance(factorization, BaselineFactorization)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (structure.starts[-1], _PROBES))
    for effects in map(slice, structure.starts, structure.starts[1:]):
        probes = np.zeros_like(signs)
        probes[effects] = signs[effects] / np.sqrt(_PROBES)
        given, estimated = (
            structure.whiten(each.solve(structure.whiten(probes, transposed=True)))[effects]
            for each in (factorization.given, factorization)
        )
        information = ((probes[effects] - estimated) ** 2).sum() / 2
        yield float((probes[effects] * (estimated - given)).sum() / 2 / np.sqrt(information))


# --------------------------------------------------------------------------------------------------
# Notes that follow from the terms' tests: aliased terms, misfit, and confounding by groups.


def evidence_notes(remedies: Remedies, fitted: Fitted, tests: TermTests) -> list[Note]:
    """Return what the evidence says against the model."""
    working = tests.working
    evidence = tests.evidence
    options = fitted.options
    notes = []
    design = remedies.design

    def names(terms: Array) -> list[str]:
        return term_names(term_of_columns(tests), terms, design.names, design.terms)

    determined = without_group_means(names(np.flatnonzero(evidence.rank == 0)))
    if determined:
        message = (
            f"The terms in the model determine {listing(determined)}, which is set to 0. "
            "Another choice among these terms may fit exactly as well."
        )
        notes.append(Note("redundant", message))
    if evidence.scores is None:
        return notes
    notes += misfit_notes(working, evidence, names, remedies, fitted.tests is not None)
    if not options.mundlak:
        kept = np.flatnonzero(evidence.kept)
        columns = [np.flatnonzero(working.problem.reported == term) for term in kept]
        penalized = working.problem.terms.count
        named = (kept >= penalized) & (penalized > 0)  # as unpenalized
        levels = np.where(
            named, LEVEL_OF_NAMED / max(named.sum(), 1), LEVEL_OF_OTHERS / max(len(kept), 1)
        )
        differing = differing_factors(design, working, columns, levels)
        for factor, places in differing.items():
            notes.append(within_between_note(listing(names(kept[places]), 3), factor, remedies))
    return notes
