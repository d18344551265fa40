"""Average over the models around a fit.

The sampler works on a quadratic model of the likelihood. Between its batches the variances are
fitted to its last draw, and the model is formed again about its mean. So it follows the terms
that the fit had left in the noise.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._design.basis import build_basis
from .._design.design import Design
from .._design.terms import Terms
from .._fit.control import Control
from .._fit.estimates import Estimates, coefficients, covariance_roots
from .._fit.fitting import prepare
from .._fit.loop import refresh, run
from .._fit.methods import Options, configure
from .._fit.start import blank_state, only
from .._fit.uncertainty import Uncertainty
from .._integrate.integral import in_user_units
from .._linear import definite, inverse_cholesky
from .._select.judgement import Judgement
from .._select.pricing import width_discount
from .._select.screen import marginal_statistics
from .._util import Array
from ..updaters import Precision, State
from ..updaters._factors import point_mass
from ..updaters._newton import distance
from ..updaters._six import Held, Updaters, factor_of
from .spike_slab import Expansion, Sampler

BATCHES = 8  # whose spread gives the Monte Carlo error
_WARM_UP = 2  # further batches, which are thrown away
_POOL = 1000  # dropped columns that the sampler may visit
_LEAST_LEFT = 0.05  # of a column's information, so that near copies still get ordinary effects
_ONE_STEP = Control(maxiter=1, tol=np.inf, distance=distance, rough=True)
_FARTHEST = 3.0  # units of a row's predictor, by which one batch may move the quadratic model


class Averaged(NamedTuple):
    """What the sampler found. The arrays by term cover the penalized ones."""

    estimates: Estimates  # with the posterior's mean and covariance
    term: Array  # of each raw column; -1 if it is not penalized, and -2 if it is redundant
    chances: Array  # batches by terms: the mean chance to be in
    errors: Array  # the Monte Carlo error of each raw coefficient
    pool: Array  # the terms that were sampled
    inside: Array  # draws by the pool
    correlation: Array  # of the pool's terms


def _rebuilt(design: Design, options: Options, fit: Estimates) -> tuple[State, Updaters]:
    """Return the fit as a state in which every term is a candidate under the default prior."""
    lasso: dict[str, Any] = dict.fromkeys(["shrinkage", "r", "s", "r_prior", "s_prior"])
    options = replace(options.for_refit(), reml=False, priors=replace(options.priors, **lasso))
    own = (u for u in options.updaters if factor_of(u) in ("precision", "dispersion"))
    method = configure(design, replace(options, updaters=tuple(own)))
    basis = build_basis(design, None, options.whole_terms, options.heredity, True)
    blank = blank_state(prepare(design, options, method, basis))
    state = blank.replace(
        coefficients=blank.problem.columns.from_user(fit.posterior.coefficients),
        precision=blank.precision_from(fit.posterior.precision.cov),
        dispersion=fit.posterior.dispersion,
    )
    # The change of basis leaves rounding errors in terms that are only there for their children.
    tiny = np.abs(state.coefficients) < 1e-10 * state.problem.typical_error
    state = state.replace(coefficients=np.where(tiny, 0, state.coefficients))
    return method.updaters.refit(refresh(state, method.updaters)), method.updaters


def _doubt(state: State, updaters: Updaters, robust: bool) -> tuple[float, Array]:
    """Return the design effect that tempers the whole likelihood, and each term's log odds.

    Those make up for the rest: a term at its own threshold is as probable as one at the plain
    threshold would be under a right model.
    """
    odds = np.full(state.problem.terms.count, -np.log(state.priors.sparsity))
    if not robust:
        return 1.0, odds
    judged = Judgement(state, updaters)
    common, plain = float(np.median(judged.design_effect)), judged.prices * width_discount(state)
    shown = np.minimum(np.nan_to_num(judged.statistic), judged.threshold)
    return common, odds - shown * np.maximum(1 / common - plain / judged.threshold, 0) / 2


def _pool(state: State) -> Array:
    """Return a mask of the kept terms and the most promising others."""
    terms, chosen = state.problem.terms, state.sizes > 0
    if terms.df[~chosen].sum() <= _POOL:
        return np.ones(terms.count, dtype=bool)
    order = np.argsort(-(terms.total(marginal_statistics(state)) - terms.df) / np.sqrt(terms.df))
    order = order[~chosen[order]]
    chosen[order[np.cumsum(terms.df[order]) - terms.df[order] < _POOL]] = True
    return terms.closure(chosen)


def _typical_error(information: Array) -> float:
    """Return the median standard error of a column beside the one that is most like it.

    Several smaller effects of correlated columns could not be told from one larger effect.
    """
    squares = _squared_correlations(information)
    np.fill_diagonal(squares, 0)
    left = np.maximum(1 - squares.max(axis=0), _LEAST_LEFT)
    return float(np.median(information.diagonal() * left)) ** -0.5


def _squared_correlations(information: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
    return (information * scale * scale[:, None]) ** 2


class _Local:
    """The tempered quadratic model at a state, with the unpenalized columns integrated out."""

    def __init__(self, state: State, columns: Array, owner: Array, tempering: float) -> None:
        subset, self.free = state.problem.columns.subset(columns), np.count_nonzero(owner < 0)
        information = state.integral.working_factorization().information(subset) / tempering
        pull = subset.project(state.integral.score) / tempering
        pull += information @ state.coefficients[columns]
        free, rest = slice(self.free), slice(self.free, None)
        self.root = inverse_cholesky(definite(information[free, free]))
        self.own, self.shared = self.root.T @ pull[free], self.root.T @ information[free, rest]
        pull = pull[rest] - self.own @ self.shared
        information = information[rest, rest] - self.shared.T @ self.shared

        self.rotations = []
        for term in np.flatnonzero(np.bincount(owner[rest]) > 1):
            own = slice(*np.searchsorted(owner[rest], [term, term + 1]))
            vectors = np.linalg.eigh(information[own, own])[1]
            information[own] = vectors.T @ information[own]
            information[:, own], pull[own] = information[:, own] @ vectors, pull[own] @ vectors
            self.rotations.append((own, vectors))
        np.fill_diagonal(information, np.maximum(information.diagonal(), 0))
        self.expansion = Expansion(pull, information)

    def to_sampler(self, beta: Array) -> Array:
        """Return the penalized part of the coefficients, in the sampler's basis."""
        beta = beta[self.free :].copy()
        for own, vectors in self.rotations:
            beta[own] = beta[own] @ vectors
        return beta

    def completed(self, draws: Array, rng: np.random.Generator) -> Array:
        """Turn the sampler's draws into coefficients of all columns."""
        for own, vectors in self.rotations:
            draws[:, own] = draws[:, own] @ vectors.T
        # In pairs of opposite signs, the noise leaves the mean as it is.
        noise = rng.standard_normal((len(draws) // 2, self.free))
        noise = np.vstack([noise, -noise])
        return np.hstack([(self.own - draws @ self.shared.T + noise) @ self.root.T, draws])


class _Chain:
    """The sampler, and the state that its quadratic model is formed at."""

    def __init__(self, state: State, updaters: Updaters, robust: bool, seed: Any) -> None:
        self.state, self.rng, terms = state, np.random.default_rng(seed), state.problem.terms
        held: dict[str, Any] = {name: Held(name) for name in ("coefficients", "shrinkage", "shape")}
        self.updaters = updaters._replace(**held)
        self.tempering, self.log_odds = _doubt(state, updaters, robust)
        chosen = _pool(state)
        self.pool, columns = np.flatnonzero(chosen), terms.columns(chosen)
        self.columns = columns[np.argsort(terms.owner[columns], kind="stable")]
        self.owner = np.append(np.cumsum(chosen) - 1, -1)[terms.owner[self.columns]]
        self.local, self.last = self._expand(), state.coefficients[self.columns]
        error = _typical_error(self.local.expansion.information)
        others = terms.count - len(self.pool)
        self.sampler = Sampler(
            self.owner[self.owner >= 0], self.log_odds[self.pool], others, error, self.rng
        )

    def _expand(self) -> _Local:
        return _Local(self.state, self.columns, self.owner, self.tempering)

    def at(self, beta: Array) -> State:
        """Return the state with these coefficients of the pool, and q(b) fitted to them."""
        full = np.bincount(self.columns, beta, len(self.state.coefficients))
        state = self.state.replace(coefficients=full)
        return self.updaters.update("effects", state.replace(shrinkage=only(state.sizes > 0)))

    def batch(self, size: int) -> tuple[Array, Array, Array]:
        """Return draws of the coefficients, of which terms are in, and of their chances."""
        sampler, parts = self.sampler, []
        sampler.start(self.local.to_sampler(self.last))
        for _ in range(size):
            chances = sampler.sweep(self.local.expansion)
            parts.append((sampler.beta.copy(), sampler.inside.copy(), chances))
        draws, inside, chances = map(np.array, zip(*parts))
        draws = self.local.completed(draws, self.rng)
        self.last = draws[-1]
        return draws, inside, chances

    def follow(self, mean: Array) -> None:
        """Move the variances, and then the quadratic model, toward what the last batch found.

        At the mean, the terms would seem to explain more of the variance than they do.
        """
        old, problem = self.state.coefficients[self.columns], self.state.problem
        drawn = run(self.at(self.last), self.updaters, _ONE_STEP).state
        self.state = self.state.replace(precision=drawn.precision, dispersion=drawn.dispersion)
        reach = np.abs(problem.columns.subset(self.columns).dot(mean - old)).max() / problem.unit
        self.state = self.at(old + (mean - old) * min(1.0, _FARTHEST / max(reach, 1e-300)))
        self.local = self._expand()


@np.errstate(all="ignore")
def average(design: Design, options: Options, fit: Estimates, seed: Any, size: int) -> Averaged:
    """Draw `BATCHES` times `size` models, with an even `size`."""
    state, updaters = _rebuilt(design, options, fit)
    problem, terms = state.problem, state.problem.terms
    if not terms.count:
        raise ValueError("There is nothing to average over: every term is unpenalized.")
    chain, nuisance = _Chain(state, updaters, options.robust, seed), []
    batches: list[tuple[Array, Array, Array]] = []
    for number in range(_WARM_UP + BATCHES):
        if number:
            chain.follow(batches[-1][0].mean(axis=0))
        batches.append(chain.batch(size))
        nuisance.append(chain.state.nuisance)
    draws, inside, sampled = (np.array(part[_WARM_UP:]) for part in zip(*batches))

    chances = np.tile(_unvisited(chain), (BATCHES, 1))
    chances[:, chain.pool] = sampled.mean(axis=1)
    inside = _with_parents(terms, chain.pool, inside, sampled, chances)
    end = _centered(chain, draws.mean(axis=(0, 1)), np.array(nuisance[_WARM_UP:]))
    term = np.full(len(design.names), -2)
    term[problem.columns.source] = terms.owner
    support, matrix = problem.columns.to_user(chain.columns)
    errors = np.zeros(len(term))
    errors[support] = (draws.mean(axis=1) @ matrix.T).std(axis=0, ddof=1) / np.sqrt(BATCHES)
    estimates = _estimates(fit, end, chain.columns, draws.reshape(-1, draws.shape[-1]))
    return Averaged(estimates, term, chances, errors, chain.pool, inside, _correlation(chain))


def _unvisited(chain: _Chain) -> Array:
    """Return each term's chance to be in, from its own score alone."""
    state, sampler, terms = chain.state, chain.sampler, chain.state.problem.terms
    if not sampler.others:
        return np.zeros(terms.count)
    ratio = sampler.variances[:, None] / sampler.error**2
    statistic = terms.total(marginal_statistics(state)) / chain.tempering
    factors = np.exp((statistic * ratio / (1 + ratio) - terms.df * np.log1p(ratio)) / 2)
    odds = np.exp(sampler.odds + chain.log_odds) * (sampler.shares @ factors)
    return 1 - 1 / (1 + odds)


def _with_parents(
    terms: Terms, pool: Array, inside: Array, sampled: Array, chances: Array
) -> Array:
    """Count a term as in whenever one that needs it is. This changes `chances`."""
    own = inside.copy()
    for parent in np.unique(terms.parent):
        children = terms.child[terms.parent == parent]
        if parent in pool:
            place = np.searchsorted(pool, parent)
            needed = own[:, :, np.isin(pool, children)].any(axis=2)
            inside[:, :, place] |= needed
            chances[:, parent] = np.where(needed, 1, sampled[:, :, place]).mean(axis=1)
    # The Monte Carlo error must not put a term below one that needs it.
    np.maximum.at(chances.T, terms.parent, chances.T[terms.child])
    return inside.reshape(-1, len(pool))


def _centered(chain: _Chain, mean: Array, nuisance: Array) -> State:
    """Return the state at the posterior mean, with the variances averaged over the batches."""
    problem, state = chain.state.problem, chain.state
    points = [problem.moved(state.point, values) for values in nuisance]
    covariances = problem.structure.covariances
    roots = tuple(
        covariance.root_of(np.mean([p.roots[f] @ p.roots[f].T for p in points], axis=0))
        for f, covariance in enumerate(covariances)
    )
    density = problem.moved(state.point, nuisance.mean(axis=0)).density
    chain.state = state.replace(precision=Precision(roots), dispersion=point_mass(density))
    return chain.at(mean)


def _estimates(fit: Estimates, state: State, columns: Array, draws: Array) -> Estimates:
    """Return the fit with the posterior's mean and covariance, which is what predictions need."""
    problem, used = state.problem, draws.any(axis=0)
    columns, draws = columns[used], draws[:, used]
    root = np.transpose(np.linalg.qr(draws - draws.mean(axis=0), mode="r")) / np.sqrt(
        len(draws) - 1
    )
    support, matrix = problem.columns.to_user(columns)
    factorization = state.integral.working_factorization()
    absorbed = factorization.solve(
        problem.columns.subset(columns).sparse_product(factorization.transposed)
    )
    roots = covariance_roots(state)
    uncertainty = Uncertainty(
        coefficients=matrix @ root,
        roots=tuple(np.zeros((*part.shape, root.shape[1])) for part in roots),
        effects=-absorbed @ root,
        posterior=factorization.root() if len(roots) > 1 else None,
    )
    posterior = fit.posterior._replace(
        coefficients=coefficients(state)[0],
        effects=in_user_units(state.effects, problem),
        precision=Precision(roots),
        dispersion=state.dispersion,
    )
    return replace(
        fit, posterior=posterior, support=support, uncertainty=uncertainty, predictor=None
    )


def _correlation(chain: _Chain) -> Array:
    """Return how alike the pool's terms are; for wide ones, the typical canonical correlation."""
    information, sampler = chain.local.expansion.information, chain.sampler
    squares = _squared_correlations(information)
    for axis in (0, 1) * (len(squares) > sampler.count):
        squares = np.add.reduceat(squares, sampler.starts[:-1], axis=axis)
    return np.sqrt(squares / np.minimum.outer(sampler.widths, sampler.widths))
