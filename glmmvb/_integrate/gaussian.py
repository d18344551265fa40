"""The bound and its derivatives under a normal q(b), for any structure of random effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._design.subset import Stacked, Subset
from .._numerics import definite, inverse_cholesky, inverse_root
from .._random import Factorization
from .._random.structure import group_sums
from .._util import Array
from ..families._base import Triple, traits
from ..families._density import Density
from .integral import Integral, transformed
from .likelihood import FurtherRows, Likelihood, Point, find_mode, further_rows
from .normal import MOST_STEPS, Normal

# --------------------------------------------------------------------------------------------------
# The information on the nuisance parameters in closed form: the average information.
#
# Write V for the marginal covariance of the working responses, and g for dV/dθ times the score.
# The fall of each row's score is then inverse(V) g. On θ itself, g' inverse(V) g / 2 is the
# average of the observed and the expected information (Gilmour, Thompson and Cullis, 1995).
# It needs solves with one factorization, where differences need a new one for each parameter.
#
# For the normal family the first is exact. For others both leave out how the rows' weights
# change, so they can steer a fit but must not give its standard errors.

_LEAST_DEVIATION = 1e-3  # of the trusted range; below it, a slope in L hides the slope in L L'


def average_information(fit: Normal, scales: Array, with_scale: bool) -> tuple[Array, Array]:
    """Return the rows and the block of `Differences`, for Q and maybe the log scale."""
    structure = fit.factorization.structure
    factorization = fit.factorization
    score, root_gradients = fit.root_gradients()
    in_covariances = _covariance_gradients(fit, root_gradients, scales)
    means = structure.split(fit.mean + fit.step)
    projected = structure.split(
        structure.covariance_times(structure.project(structure.exog, score))
    )
    count = fit.likelihood.precision_count
    directions = np.empty((count + with_scale, len(score)))
    second_terms = []
    start = 0
    for f, covariance in enumerate(structure.covariances):
        (i, j) = covariance.free
        codes = structure.codes[f]
        factor_parameters = slice(start, start := start + covariance.count)
        directions[factor_parameters] = structure.exog[f].T[i] * means[f][codes].T[j]
        directions[factor_parameters] += factorization.loaded[f].T[j] * projected[f][codes].T[i]
        # The covariance is quadratic in its root, which adds its own gradient to the curvature.
        second_terms.append(
            (factor_parameters, 2 * in_covariances[f][i[:, None], i] * (j[:, None] == j))
        )
    for place, image in enumerate(structure.correlation.derivatives(fit.serial_units()), start):
        directions[place] = factorization.serial_rows(image)[:, 0]
    if with_scale:
        directions[-1] = fit.likelihood.y - fit.eta
    rows = factorization.residual(directions.T).T
    block = rows @ directions.T / 2
    for factor_parameters, second_term in second_terms:
        block[factor_parameters, factor_parameters] -= second_term
    return rows, (block + block.T) / 2


def _covariance_gradients(fit: Normal, root_gradients: list[Array], scales: Array) -> list[Array]:
    """Return the symmetric gradient G in each L L', given the gradient 2 G L in L.

    Where an L is nearly singular, they are taken at a covariance that is just off the boundary.
    """
    likelihood = fit.likelihood
    point = fit.point
    least = [_LEAST_DEVIATION * root.diagonal() for root in likelihood.unpack_roots(scales)]
    parts = zip(likelihood.structure.covariances, point.roots, least)
    roots = tuple(covariance.off_the_boundary(root, floor) for covariance, root, floor in parts)
    if any(root is not before for root, before in zip(roots, point.roots)):
        point = likelihood.moved(point, likelihood.pack(roots, point.serial, point.density))
        root_gradients = fit.moved(point).root_gradients()[1]
    halves = (
        np.linalg.solve(root.T, slope.T) / 4 for root, slope in zip(point.roots, root_gradients)
    )
    return [half + half.T for half in halves]


# --------------------------------------------------------------------------------------------------
# The information on the coefficients of the further predictors, under a normal q(b).
#
# Let x and y be columns of the parts j and k, H their rows' expected curvature, and C the cross
# curvature with the main predictor. The mean and the covariance of q(b) both follow such a column,
# and each takes from its information:
#
#     x' H y  -  (Z' C x)' inverse(P) (Z' C y)  -  trace(inverse(P) D(x) inverse(P) D(y)) / 2,
#
# where D(x) is the derivative of P along x. The trace is taken within the levels of the largest
# factor alone. That is exact for the normal family with one factor, and otherwise errs toward too
# much information, which is safe for a step and for a test. Standard errors use `by_differences`.


def approximate_information(fit: Normal, rows: FurtherRows, subset: Stacked) -> Array:
    """Return the information of the formula above, with that on the main columns."""
    main, *blocks = subset.blocks
    factorization = fit.factorization
    columns = [block.rows(slice(None)) for block in blocks]
    crossed = np.hstack([x * c[:, None] for x, c in zip(columns, rows.cross)])
    projected = factorization.design.T @ crossed
    absorbed = factorization.solve(projected)
    among_parts = np.block(
        [[x.T * w @ y for y, w in zip(columns, h)] for x, h in zip(columns, rows.curvature)]
    )
    among_parts -= projected.T @ absorbed + _through_the_covariance(fit, columns)
    shared = main.rows(slice(None)).T @ crossed - factorization.against(main).T @ absorbed
    information = np.block([[fit.information(main), shared], [shared.T, among_parts]])
    order = subset.order()
    return ((information + information.T) / 2)[np.ix_(order, order)]


def _through_the_covariance(fit: Normal, columns: list[Array]) -> Array:
    """Return the last term of the formula."""
    factorization = fit.factorization
    structure = fit.factorization.structure
    f = int(np.argmax([m * u for m, u in structure.shapes]))
    z = factorization.loaded[f]
    codes = structure.codes[f]
    (m, u) = structure.shapes[f]
    if f in structure.priors:
        roots = np.linalg.cholesky(factorization.covariances()[f])
    else:  # given the other factors, which would else be counted in each of its levels
        squares = z[:, :, None] * z[:, None] * np.maximum(factorization.weights, 0)[:, None, None]
        roots = inverse_root(group_sums(codes, m, squares) + np.eye(u))
    z = np.einsum("nu,nuv->nv", z, roots[codes])

    def weights(density: Density) -> Array:
        return -fit.likelihood.weights * fit.average(fit.point.fixed, density)[2]

    slopes = fit.point.density.gradient(weights, free=False, further=True)
    changes = np.hstack([x * slope[:, None] for x, slope in zip(columns, slopes)])
    sums = (group_sums(codes, m, changes, a * b) for a in z.T for b in z.T)
    return sum((moments.T @ moments / 2 for moments in sums), np.zeros(()))


def by_differences(
    information: Array,
    subset: Stacked,
    point: Point,
    gradient_at: Callable[[Point], tuple[Array, Array]],
    move: float,
) -> Array:
    """Return the information with the further columns' rows from differences of the exact score.

    `gradient_at` returns `Normal.gradient` at another point, where no row's further predictor is
    more than `move` away.
    """
    predictors = point.density.predictors
    here = gradient_at(point)[0]
    differenced = information.copy()
    assert predictors is not None
    further = np.concatenate(subset.places[1:])
    for j in further:
        column = subset.dot(1.0 * (np.arange(subset.width) == j))[predictors.shape[1] :]
        step = move / np.abs(column).max()
        moved = point.density.with_predictors(predictors + step * column.reshape(predictors.shape))
        differenced[j] = subset.project(here - gradient_at(replace(point, density=moved))[0]) / step
    differenced[np.ix_(subset.places[0], further)] = differenced[
        np.ix_(further, subset.places[0])
    ].T
    return (differenced + differenced.T) / 2


# --------------------------------------------------------------------------------------------------
# The bound and its derivatives under a normal q(b), for any structure of random effects.

_REFITTED = 1e-5  # of its decrement, which a q(b) at such a step may be left with
# The same and the step itself, where q(b) is less settled. The information is then right to 2%.
_ROUGHLY_REFITTED, _LONG_STEP = 1e-3, 0.01
_FEW_STEPS = 3  # of such a refit; any more would only chase the error of a coarse rule
_FLOOR = 1e-12  # a decrement that is rounding noise
_NEARBY = 0.01  # a move after which the last differences still serve, in the same scales
_ROW_NEARBY = 0.5  # the same for any single row, in units of the predictor
# Beyond these, a refit for each nuisance parameter costs more than the slower convergence with
# the average information: parameters, and for the normal family, rows or crossed effects.
_MANY_PARAMETERS, _MANY_ROWS, _MANY_CROSSED = 7, 10_000, 200
# The article's step has no grid to check, so its rule is one that is ample at the mode.
_MODE_NODES, _MODE_TOL = 13, 1e-16


class Differences(NamedTuple):
    """Minus the derivatives in the nuisance parameters, at `point`.

    `rows` is that of the stacked score, (parameters, rows). `block` is that of the gradient in the
    nuisance parameters themselves, which is their information.
    """

    point: Point
    rows: Array
    block: Array


class GaussianIntegral(Integral):
    """A `Normal`, with the derivatives of the maximized bound.

    The information on the coefficients is X' inverse(V) X, which is exact for the normal family.
    That on the nuisance parameters is from finite differences of the exact gradient, or else the
    average information.
    """

    normal = True
    free: int | None = None  # the factor that is not normal
    step = 1e-3  # of the forward differences, as a share of `Integral.scales`

    def __init__(self, fit: Normal, previous: Integral | None) -> None:
        super().__init__(fit.likelihood, fit.point, (fit.nodes,))
        likelihood = fit.likelihood
        self._quadratic = traits(fit.likelihood.family).quadratic
        self.exact = self._quadratic and fit.factorization.exact
        crossed = likelihood.structure.crossed_size
        self.is_large = len(likelihood.y) > _MANY_ROWS or crossed > _MANY_CROSSED
        many = len(fit.point.nuisance) > _MANY_PARAMETERS
        self.observed = not (many or (self.is_large and self._quadratic))
        self.is_accurate = self.observed or self._quadratic
        self.label = "Gaussian (exact)" if self.exact else "Gaussian (approximate)"
        self.fit = fit
        self.bound = fit.bound
        covariances, self.variance = fit.spread()
        self.curvature = np.maximum(fit.curvature, 0)
        self.sites = fit.sites
        score, self.gradient = fit.gradient()
        self.score = score[: len(likelihood.y)]
        density = fit.point.density
        if density.parts:
            average = partial(fit.average, fit.point.fixed)
            self.further = further_rows(density, likelihood.weights, average)
            self.observed = True
            self.is_accurate = False  # the average information knows no parts
        mean = tuple(fit.likelihood.structure.split(fit.mean))
        self.moments = transformed((mean, tuple(covariances)), fit.point.roots)
        # Differences are the costly part, and those of a point close by serve as well.
        old = previous.differences if isinstance(previous, GaussianIntegral) else None
        self.differences: Differences | None = old if old and self._is_near(old.point) else None

    def _is_near(self, other: Point) -> bool:
        shifts = self.point.fixed - other.fixed
        # The rows of a separated column weigh nothing, but they are all of its information.
        if np.abs(shifts).max() > _ROW_NEARBY * self.likelihood.unit:
            return False
        shift = np.sqrt(self.curvature @ shifts**2 / len(shifts))
        moves = np.abs(self.point.nuisance - other.nuisance) / self.scales
        further = other.density.predictors
        if further is not None:
            shift = max(shift, np.abs(further - self.point.density.predictors).max())
        return bool(max(shift, moves.max()) < _NEARBY)

    def _refitted(self, point: Point) -> tuple[Array, Array]:
        """Return `Normal.gradient` at a point close by."""
        left = _REFITTED
        steps = MOST_STEPS
        near = self.fit.moved(point)
        if self._is_rough:
            left = _ROUGHLY_REFITTED
            steps = _FEW_STEPS
        return near.maximize(max(_FLOOR, left * near.decrement), steps).gradient()

    @property
    def _is_rough(self) -> bool:
        return self.likelihood.structure.is_costly and not self._quadratic

    @property
    def _step(self) -> float:
        return _LONG_STEP if self._is_rough else self.step

    def _differentiate(self, first: int) -> tuple[Array, Array]:
        """Return the rows of `Differences` for the nuisance parameters from `first` on."""
        likelihood = self.likelihood
        count = len(self.scales)
        here = self.stacked_score
        rows = np.empty((count - first, len(here)))
        block = np.empty((count - first, count))
        for place, step in enumerate(self._step * np.diag(self.scales)[first:]):
            near = likelihood.moved(self.point, self.point.nuisance + step)
            score, gradient = self._refitted(near)
            rows[place] = (here - score) / step.max()
            block[place] = (self.gradient - gradient) / step.max()
        return rows, block

    def _observed(self) -> Differences:
        rows, block = self._differentiate(0)
        return Differences(self.point, rows, (block + block.T) / 2)

    def _averaged(self) -> Differences:
        """Return the average information, with finite differences for any family parameter but the
        normal scale.
        """
        rows, block = average_information(self.fit, self.scales, with_scale=self._quadratic)
        more, rest = self._differentiate(len(block))
        whole = np.vstack([np.hstack([block, rest[:, : len(block)].T]), rest])
        return Differences(self.point, np.vstack([rows, more]), (whole + whole.T) / 2)

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        if accurate and not self.is_accurate:
            differences = self.cache.get(Differences, self._observed)
        else:
            if self.differences is None:
                self.differences = self._observed() if self.observed else self._averaged()
            differences = self.differences
        cross = np.column_stack([subset.project(row) for row in differences.rows])
        return (
            np.concatenate([subset.project(self.stacked_score), self.gradient]),
            np.block([[self._on_columns(subset, accurate), cross], [cross.T, differences.block]]),
        )

    def _on_columns(self, subset: Subset, accurate: bool) -> Array:
        if self.further is None:
            return self.fit.information(subset)
        assert isinstance(subset, Stacked)
        information = approximate_information(self.fit, self.further, subset)
        if not accurate:
            return information
        return by_differences(information, subset, self.point, self._refitted, self._step)

    def cov_sum(self, factor: int) -> Array:
        factorization = self.fit.factorization
        root = self.point.roots[factor]
        if factor not in factorization.structure.priors:
            return super().cov_sum(factor)
        # Since inverse(K) = P - Z'WZ, no covariance of two levels is needed.
        weighted = factorization.loaded[factor].T * factorization.weights
        taken = weighted @ factorization.row_covariances[factor]
        levels = len(self.moments[0][factor])
        return root @ (levels * np.eye(len(root)) - (taken + taken.T) / 2) @ root.T

    def working_factorization(self) -> Factorization:
        # At the best q(b), its own weights are the curvatures.
        if self.likelihood.structure.is_costly and self.fit.factorization.weights.min() >= 0:
            return self.fit.factorization
        return super().working_factorization()

    def average(self, fixed: Array, density: Density) -> Triple:
        return self.fit.average(fixed, density)

    def bound_with(self, counts: tuple[int, ...]) -> float:
        fit = self.fit
        return Normal(self.likelihood, self.point, counts[0], fit.factorization, fit.mean).bound


class ModeIntegral(GaussianIntegral):
    """The normal distribution at the mode, which does not maximize the bound."""

    maximal = False

    def __init__(self, likelihood: Likelihood, point: Point, previous: Integral | None) -> None:
        mode = find_mode(likelihood, point, previous.sites if previous else None, _MODE_TOL)
        super().__init__(Normal.at(likelihood, point, _MODE_NODES, mode), previous)
        self.label = "mode"


# --------------------------------------------------------------------------------------------------
# The restricted likelihood of the normal family (REML), as a wrapper of its exact q(b).
#
# Integrating the active coefficients out under a flat prior takes half the log-determinant of their
# information off the log-likelihood. That changes the gradient in the variances, and no other.

_OVERSHOT = 0.5  # of the slope at the start of a step, that is left at its end with the other sign


class Restricted(Normal):
    """A `Normal` whose bound and gradient are those of the restricted likelihood."""

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        nodes: int,
        factorization: Factorization,
        mean: Array,
    ) -> None:
        super().__init__(likelihood, point, nodes, factorization, mean)
        self.subset = likelihood.columns.subset(point.active)
        weighted = factorization.against(self.subset)
        absorbed = factorization.solve(weighted)
        self._information = factorization.gram(self.subset) - weighted.T @ absorbed
        roughness = likelihood.roughness(point.active)
        # A root of the coefficients' covariance, and what the effects absorb of X times it.
        self.root = inverse_cholesky(definite(self._information + roughness))
        self.absorbed = absorbed @ self.root
        self._taken = self.absorbed.T @ factorization.structure.precision_times(self.absorbed)
        self._taken += self.root.T @ roughness @ self.root
        # The flat prior is in the user's units, as in lme4.
        units = np.linalg.slogdet(likelihood.columns.to_user(point.active)[1])[1]
        self.bound += np.log(np.sqrt(2 * np.pi) * self.root.diagonal()).sum() + units

    def like(self, point: Point, factorization: Factorization, mean: Array) -> "Restricted":
        return Restricted(self.likelihood, point, self.nodes, factorization, mean)

    def information(self, subset: Subset) -> Array:
        return self._information if subset is self.subset else super().information(subset)

    @cached_property
    def _left(self) -> Array:
        """What the effects leave of X times the root."""
        return self.subset.times(self.root) - self.factorization.design @ self.absorbed

    @cached_property
    def _serial_units(self) -> Array:
        return self.factorization.serial_units(self._left, self.absorbed)

    @cached_property
    def _projections(self) -> list[Array]:
        """Z' inverse(V) X R for each factor, with R R' the coefficients' covariance: (levels,
        effects, columns).
        """
        structure = self.likelihood.structure
        return structure.split(structure.project_all(self.factorization.weigh(self._left)))

    def root_gradients(self) -> tuple[Array, list[Array]]:
        score, parts = super().root_gradients()
        absorbed = self.likelihood.structure.split(self.absorbed)
        more = (np.tensordot(p, t, ([0, 2], [0, 2])) for p, t in zip(self._projections, absorbed))
        return score, [part + added for part, added in zip(parts, more)]

    def serial_gradient(self) -> Array:
        forms = self.factorization.structure.correlation.forms(*[self._serial_units] * 2)
        return super().serial_gradient() + forms.sum(axis=1) / 2

    def gradient(self) -> tuple[Array, Array]:
        score, gradient = super().gradient()
        gradient[-1] += (len(self.root) - self._taken.trace()) / 2
        return score, gradient

    def cov_gradient(self, directions: Array) -> Array:
        """Return the derivative of the coefficients' covariance along each column of `directions`.

        `directions` is nuisance parameters by d, and the result has the shape (d, columns,
        columns).
        """
        structure = self.factorization.structure
        k = len(self.root)
        falls = []  # of the information, in the basis of the root
        for f, part in enumerate(structure.split(self.absorbed)):
            for i, j in zip(*structure.covariances[f].free):
                half = self._projections[f][:, i].T @ part[:, j]
                falls.append(half + half.T)
        units = self._serial_units
        falls += [units.T @ image for image in structure.correlation.derivatives(units)]
        falls.append(np.eye(k) - self._taken)
        return self.root @ np.tensordot(directions, np.array(falls), (0, 0)) @ self.root.T


class RestrictedIntegral(GaussianIntegral):
    """The integral of a `Restricted`."""

    fit: Restricted
    step = 1e-5  # the gradient is exact

    def __init__(self, fit: Normal, previous: Integral | None, with_df: bool) -> None:
        """The average information steers the fit, since a refit of this q(b) costs much more.

        Satterthwaite's df take the observed one at this very point, unless the data are large.
        """
        super().__init__(fit, None)
        self.observed = False
        self.is_accurate = self.is_large or not with_df
        if isinstance(previous, RestrictedIntegral):
            # With few groups the average information can be half the observed one, and its steps
            # then go back and forth for ever.
            shift = self.point.fixed - previous.point.fixed
            move = self.point.nuisance - previous.point.nuisance
            before, after = (end.score @ shift + end.gradient @ move for end in (previous, self))
            if after < -_OVERSHOT * abs(before):
                self.observed = self.is_accurate = True
