"""Average over the models around a fit: run the chain, and sum up its draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._design.basis import multiples_of
from .._design.columns import Columns, Terms
from .._design.design import Design, part_of
from .._fit.dependence import with_relatives
from .._fit.estimates import Estimates, covariance_roots, reported_dispersion
from .._fit.fitting import common_bases
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._fit.pooling import pool_estimates
from .._integrate.integral import in_user_units
from .._optimize.start import coefficients
from .._progress import counted, each_table
from .._select.screening import marginal_statistics
from .._util import Array, mean_of
from .._vcov.covariance import Uncertainty, joint_root
from ..families._base import Family
from ..updaters import Precision, State
from ..updaters._factors import point_mass
from ..updaters._updaters import user_defined
from .own_prior import banned_columns, state_with_candidates
from .pooled import Pooled, for_new_groups
from .sampler import Chain, squared_correlations

# --------------------------------------------------------------------------------------------------
# Share a term's posterior with the candidates that are copies of it.
#
# The sampler sees only the first of several columns that are multiples of each other. The data
# cannot tell them apart, so each is the real one with the same chance.


class Copies(NamedTuple):
    """Raw columns that are all `factors` times the first, after centering."""

    columns: Array
    factors: Array
    centers: Array


def find_copies(design: Design, columns: Columns, term: Array) -> list[Copies]:
    """Return the sets among the main predictor's penalized terms of one column.

    `term` is that of `Averaged`.
    """
    alone = [term.columns[0] for term in design.terms if len(term.columns) == 1]
    counts = np.bincount(term[term >= 0])
    firsts = np.flatnonzero((term >= 0) & (np.append(counts, [0, 0])[term] == 1))
    lost = np.setdiff1d(np.intersect1d(alone, np.flatnonzero(term == -2)), design.unpenalized)
    firsts, lost = (
        columns[part_of(design.parts, columns) == 0] for columns in (firsts, lost.astype(int))
    )
    if not (len(lost) and len(firsts)):
        return []
    first, factor = multiples_of(design, firsts, lost, columns.center)
    sets = []
    for j in np.unique(first[first >= 0]):
        members = np.append(j, lost[first == j])
        sets.append(Copies(members, np.append(1.0, factor[first == j]), columns.center[members]))
    return sets


def shared(estimates: Estimates, constant: Array, sets: list[Copies]) -> Estimates:
    """Return the posterior in which each draw of a first column goes to any one of its copies."""
    sets = [copies for copies in sets if copies.columns[0] in estimates.support]
    if not sets:
        return estimates
    errors = estimates.uncertainty
    mean = estimates.posterior.coefficients.copy()
    support = np.unique(np.concatenate([estimates.support, *(copies.columns for copies in sets)]))
    root = np.zeros((len(support), errors.coefficients.shape[1]))
    root[np.searchsorted(support, estimates.support)] = errors.coefficients
    further = []
    for columns, factors, centers in sets:
        # How the coefficients change when a unit of the first column's goes to each copy.
        places = np.searchsorted(support, columns)
        count = len(columns)
        moves = np.outer(constant[support], centers[0] - centers / factors)
        moves[places, np.arange(count)] += 1 / factors
        moves[places[0]] -= 1
        usual = moves.mean(axis=1)
        first = mean[columns[0]]
        first_root = root[places[0]].copy()
        mean[support] += usual * first
        root += np.outer(usual, first_root)
        further.append(
            (moves - usual[:, None]) * np.sqrt((first**2 + first_root @ first_root) / count)
        )
    root = np.hstack([root, *further])

    def padded(part: Array) -> Array:  # which copy is drawn changes no fitted row
        return np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, root.shape[1] - part.shape[-1])])

    roots = tuple(map(padded, errors.roots))
    effects = padded(errors.effects)
    return replace(
        estimates.with_factors(coefficients=mean),
        support=support,
        uncertainty=replace(errors, coefficients=root, roots=roots, effects=effects),
    )


# --------------------------------------------------------------------------------------------------
# Average over the models around a fit: run the chain, and sum up its draws.

DRAWS = 400  # by default
_LEAST_SHARE = 1 / 4  # of the draws, for each table; a shorter chain would stay near its start
_BATCHES = 8  # whose spread gives the Monte Carlo error
_WARM_UP = 2  # further batches of half the size, which are thrown away


@dataclass(frozen=True, eq=False)
class Averaged:
    """What the sampler found. The arrays by term cover the penalized ones."""

    estimates: Estimates  # with the posterior's mean and covariance
    term: Array  # of each raw column; -1 if it is not penalized, and -2 if it is redundant
    chances: Array  # batches by terms: the mean chance to be in
    errors: Array  # the Monte Carlo error of each raw coefficient
    pool: Array  # the terms that were sampled
    inside: Array  # draws by the pool
    correlation: Array  # of the pool's terms
    copies: dict[int, list[int]]  # for a term, the further ones that the sampler took for it
    new_groups: Pooled | None = None


def average_tables(
    designs: Sequence[Design],
    options: Options,
    fit: Estimates,
    seed: Any,
    draws: int,
    new_groups: bool,
) -> Averaged:
    """Average over the models of each table. The posterior is the mixture of theirs.

    The designs may have further columns after those of the fit. With `new_groups`, also find the
    predictor for groups that the data lack.
    """
    rng = np.random.default_rng(seed)
    draws = math.ceil(draws * max(_LEAST_SHARE, 1 / len(designs)))
    tables = each_table("Averaging", _with_common_columns(designs, options))
    each = [_average(design, options, fit, rng, draws, new_groups) for design in tables]
    return _mixture(each, options.family)


def _with_common_columns(designs: Sequence[Design], options: Options) -> Sequence[Design]:
    """Empty in all tables the columns that are redundant only in some."""
    without = common_bases(designs, options)[1] if len(designs) > 1 else ()
    if not without:
        return designs
    is_used = ~np.isin(np.arange(len(designs[0].names)), without)
    return [replace(design, exog=design.exog * is_used) for design in designs]


def _average(
    design: Design, options: Options, fit: Estimates, seed: Any, draws: int, new_groups: bool
) -> Averaged:
    width = len(design.names)
    posterior = fit.posterior
    further = np.arange(len(posterior.coefficients), width)
    start = np.pad(posterior.coefficients, (0, len(further)))
    fit = fit.with_factors(coefficients=start)
    model = parameterized(design, options)
    rng = np.random.default_rng(seed)
    inner = model.to_internal(fit)
    size = 2 * math.ceil(draws / (2 * _BATCHES))
    averaged = _sample_models(model.design, model.options, inner, rng, size, further)
    if new_groups:
        without = np.append(further, banned_columns(model.design, model.options, inner))
        mixed = averaged.estimates.posterior.coefficients
        averaged = replace(averaged, new_groups=for_new_groups(model, mixed, without, rng))
    return replace(
        averaged,
        estimates=model.to_user(averaged.estimates),
        term=averaged.term[:width],
        errors=averaged.errors[:width],
    )


@np.errstate(all="ignore")
def _sample_models(
    design: Design, options: Options, fit: Estimates, seed: Any, size: int, further: Array
) -> Averaged:
    """Draw `_BATCHES` times `size` models, with an even `size`."""
    if "effects" in fit.restricted:
        raise ValueError(
            "average() works on the marginal likelihood, from which the updater of q(b) departs. "
            "Use bootstrap()."
        )
    state, updaters = state_with_candidates(design, options, fit)
    problem = state.problem
    terms = state.problem.terms
    if not terms.count:
        raise ValueError("There is nothing to average over: every term is unpenalized.")
    added = terms.total(np.isin(problem.columns.source, further) * 1.0) > 0
    chain = Chain(state, updaters, options, seed, added)
    nuisance = []
    batches: list[tuple[Array, Array, Array]] = []
    for number in counted("Averaging", range(-_WARM_UP, _BATCHES)):
        if batches:
            chain.follow(batches[-1][0].mean(axis=0))
        batches.append(chain.batch(size if number >= 0 else math.ceil(size / 4) * 2))
        nuisance.append(chain.state.nuisance)
        for updater in user_defined(options.updaters, "coefficients").values():
            chain.check_draw(updater)
    draws, inside, sampled = (np.array(part) for part in zip(*batches[_WARM_UP:]))

    chances = np.tile(_unvisited(chain), (_BATCHES, 1))
    chances[:, chain.pool] = sampled.mean(axis=1)
    inside = _with_parents(terms, chain.pool, inside, sampled, chances)
    end = _centered(chain, draws.mean(axis=(0, 1)), np.array(nuisance[_WARM_UP:]))
    term = np.full(len(design.names), -2)
    term[problem.columns.source] = terms.owner
    support, matrix = problem.columns.to_user(chain.columns)
    errors = np.zeros(len(term))
    errors[support] = (draws.mean(axis=1) @ matrix.T).std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    estimates = _estimates(fit, end, chain.columns, draws.reshape(-1, draws.shape[-1]))
    averaged = Averaged(
        estimates, term, chances, errors, chain.pool, inside, _correlation(chain), {}
    )
    return _with_copies(averaged, design, find_copies(design, problem.columns, term))


def _with_copies(averaged: Averaged, design: Design, sets: list[Copies]) -> Averaged:
    """Make each copy a term, with an equal share of the first one's chance."""
    term = averaged.term.copy()
    errors = averaged.errors.copy()
    copies = {}
    origin = list(range(averaged.chances.shape[1]))
    shares = [1.0] * averaged.chances.shape[1]
    for (first, *others), factors, _ in sets:
        copies[int(term[first])] = term[others] = list(
            range(len(origin), len(origin) + len(others))
        )
        errors[[first, *others]] = errors[first] / len(factors) / np.abs(factors)
        origin += [term[first]] * len(others)
        shares += [1 / len(factors)] * len(others)
        shares[term[first]] = 1 / len(factors)
    estimates = shared(averaged.estimates, design.constant, sets)
    chances = averaged.chances[:, origin]
    return replace(
        averaged,
        estimates=estimates,
        term=term,
        chances=chances * shares,
        errors=errors,
        copies=copies,
    )


def _unvisited(chain: Chain) -> Array:
    """Return each term's chance to be in, from its own score alone."""
    state = chain.state
    sampler = chain.sampler
    terms = chain.state.problem.terms
    if len(chain.pool) == terms.count:
        return np.zeros(terms.count)
    ratio = sampler.variances[:, None] / sampler.error**2
    statistic = terms.total(marginal_statistics(state)) / chain.design_effects
    factors = np.exp((statistic * ratio / (1 + ratio) - terms.df * np.log1p(ratio)) / 2)
    prior = np.mean(chain.prior_odds[_WARM_UP:], axis=0)[chain.kind]
    odds = np.exp(chain.log_odds) * (prior * factors.T).sum(axis=1)
    return 1 - 1 / (1 + odds)


def _with_parents(
    terms: Terms, pool: Array, inside: Array, sampled: Array, chances: Array
) -> Array:
    """Count a term as in whenever one that needs it is. This changes `chances`."""
    drawn = inside.copy()
    for parent in np.unique(terms.parent):
        children = terms.child[terms.parent == parent]
        if parent in pool:
            place = np.searchsorted(pool, parent)
            needed = drawn[:, :, np.isin(pool, children)].any(axis=2)
            inside[:, :, place] |= needed
            chances[:, parent] = np.where(needed, 1, sampled[:, :, place]).mean(axis=1)
    # The Monte Carlo error must not put a term below one that needs it.
    np.maximum.at(chances.T, terms.parent, chances.T[terms.child])
    return inside.reshape(-1, len(pool))


def _centered(chain: Chain, mean: Array, nuisance: Array) -> State:
    """Return the state at the posterior mean, with the variances averaged over the batches."""
    problem = chain.state.problem
    state = chain.state
    points = [problem.moved(state.point, values) for values in nuisance]
    covariances = problem.structure.covariances
    roots = tuple(
        covariance.root_of(np.mean([p.roots[f] @ p.roots[f].T for p in points], axis=0))
        for f, covariance in enumerate(covariances)
    )
    middle = problem.moved(state.point, nuisance.mean(axis=0))
    precision = Precision(roots, serial=middle.serial)
    chain.state = state.replace(precision=precision, dispersion=point_mass(middle.density))
    return chain.at(mean)


def _estimates(fit: Estimates, state: State, columns: Array, draws: Array) -> Estimates:
    """Return the fit with the posterior's mean and covariance, which is what predictions need."""
    problem = state.problem
    used = draws.any(axis=0)
    columns = columns[used]
    draws = draws[:, used]
    root = np.transpose(np.linalg.qr(draws - draws.mean(axis=0), mode="r")) / np.sqrt(
        len(draws) - 1
    )
    support, matrix = problem.columns.to_user(columns)
    factorization = state.integral.working_factorization()
    absorbed = factorization.solve(factorization.against(problem.columns.subset(columns)))
    roots = covariance_roots(state.working)
    uncertainty = Uncertainty(
        coefficients=matrix @ root,
        roots=tuple(np.zeros((*part.shape, root.shape[1])) for part in roots),
        effects=-absorbed @ root,
        posterior=joint_root(factorization),
    )
    effects, uncertainty = with_relatives(state, in_user_units(state.effects, problem), uncertainty)
    fit = fit.with_factors(
        coefficients=coefficients(state)[0],
        effects=effects,
        precision=Precision(roots, serial=state.precision.serial),
        dispersion=reported_dispersion(state),
    )
    return replace(fit, support=support, uncertainty=uncertainty, predictor=None)


def _correlation(chain: Chain) -> Array:
    """Return how alike the pool's terms are; for wide ones, the typical canonical correlation."""
    information = chain.local.expansion.information
    sampler = chain.sampler
    squares = squared_correlations(information)
    for axis in (0, 1) * (len(squares) > sampler.count):
        squares = np.add.reduceat(squares, sampler.starts[:-1], axis=axis)
    return np.sqrt(squares / np.minimum.outer(sampler.widths, sampler.widths))


def _mixture(each: Sequence[Averaged], family: Family) -> Averaged:
    if len(each) == 1:
        return each[0]
    pool = np.unique(np.concatenate([table.pool for table in each]))
    inside = []
    correlation = np.zeros((len(pool), len(pool)))
    for averaged in each:
        places = np.searchsorted(pool, averaged.pool)
        inside.append(np.zeros((len(averaged.inside), len(pool)), dtype=bool))
        inside[-1][:, places] = averaged.inside
        correlation[np.ix_(places, places)] = averaged.correlation
    # The imputations take the place of the batches, so the Monte Carlo errors include their noise.
    params = [table.estimates.posterior.coefficients for table in each]
    estimates = pool_estimates([table.estimates for table in each], family)
    return replace(
        each[0],
        estimates=replace(
            estimates, uncertainty=replace(estimates.uncertainty, df=None, rubin=None)
        ),
        chances=np.array([table.chances.mean(axis=0) for table in each]),
        errors=np.std(params, axis=0, ddof=1) / np.sqrt(len(each)),
        pool=pool,
        inside=np.vstack(inside),
        correlation=correlation,
        new_groups=mean_of([table.new_groups for table in each]),
    )
