"""What it costs a coefficient that the variances are estimated: degrees of freedom, and variance.

Maximum likelihood underestimates a variance by the fraction of its degrees of freedom that the
coefficients use. What is left of them makes the statistic an F, not a chi-squared. Both follow from
the derivative of a column's information in the variance parameters. For a balanced design this is
the exact F test of the analysis of variance.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._integrate.working_model import WorkingModel
from .._numerics import definite, inverse_cholesky
from .._util import Array
from .efficient_scores import EfficientScores

# --------------------------------------------------------------------------------------------------
# The expected information on the variance parameters of a model with a serial correlation.
#
# It has no closed form that is linear in the rows. But it is the mean of the average information
# g' inverse(V) g / 2, with g = dV inverse(V) y, over responses y from the model. A few are drawn.

# The series that are drawn in all, which give a variance between them to about 7%. That is the
# error of a term's degrees of freedom.
_SERIES = 400
_MOST_DRAWS = 32


def simulated_information(working: WorkingModel, scaled: bool) -> Array:
    """Return the expected information on the parameters of `VarianceParameters`, from draws."""
    structure = working.structure
    factorization = working.factorization
    assert structure.series is not None
    fewest = min(
        m for f, (m, u) in enumerate(structure.shapes) if u or f == structure.series.factor
    )
    draws = min(math.ceil(_SERIES / fewest), _MOST_DRAWS)
    rng = np.random.default_rng(0)
    # Drawn in the order of the series, they do not depend on that of the rows.
    order = np.lexsort((structure.series.times, structure.codes[structure.series.factor]))
    weights = np.sqrt(factorization.weights)[:, None]
    noise = np.empty((len(order), draws))
    noise[order] = rng.choice([-1.0, 1.0], noise.shape)
    effects = structure.color(rng.choice([-1.0, 1.0], (structure.starts[-1], draws)))
    weighted = structure.rows.whiten(weights * noise, True)
    weighted += factorization.weigh(factorization.design @ effects)
    # The residuals of a fit of the effects to each draw, and those effects.
    absorbed = factorization.solve(factorization.design.T @ weighted)
    errors = structure.rows.times(weighted) / np.maximum(weights**2, 1e-300)
    errors -= factorization.design @ absorbed
    directions = np.stack(
        [*_directions(working, errors, absorbed), *([errors] if scaled else [])], axis=2
    )
    flat = directions.reshape(len(errors), -1)
    images = factorization.residual(flat).reshape(-1, directions.shape[2])
    information = images.T @ flat.reshape(images.shape) / (2 * draws)
    if scaled:  # each repeat of a row informs the scale alone
        information[-1, -1] += (working.problem.nobs - len(order)) / 2
    return (information + information.T) / 2


def _directions(working: WorkingModel, errors: Array, absorbed: Array) -> Iterator[Array]:
    """Yield g for each parameter of Q: shape (rows, draws)."""
    structure = working.structure
    factorization = working.factorization
    parts = zip(structure.covariances, factorization.loaded, structure.codes)
    for (covariance, z, codes), effects in zip(parts, structure.split(absorbed)):
        for a, b in zip(*covariance.free):
            yield z[:, [a]] * effects[codes, b] + z[:, [b]] * effects[codes, a]
    units = factorization.serial_units(errors, absorbed)
    yield from map(factorization.serial_rows, structure.correlation.derivatives(units))


# --------------------------------------------------------------------------------------------------
# Satterthwaite's degrees of freedom of a term, from the expected information on the variances.

_DENSE = 400  # effects of several factors, up to which their dependence is not ignored
_PROBES = 32  # the traces over more levels are then right to a few percent
_UNKNOWN = 1e-8  # the share of the information below which a variance is not identified


class Absorbed(NamedTuple):
    """Columns of information 1: their `WorkingModel.absorbed`, and a function that forms them."""

    effects: Array
    columns: Callable[[], Array]

    def times(self, matrix: Array) -> "Absorbed":
        """Return these combinations of the columns."""
        return Absorbed(self.effects @ matrix, lambda: self.columns() @ matrix)


def residual_share(absorbed: Array) -> Array:
    """Return the share of each column's information that lies within groups: 1 - |t|².

    `absorbed` is t of `WorkingModel.absorbed`, for columns that are scaled to an information of 1.
    """
    return np.maximum(1 - np.einsum("qk,qk->k", absorbed, absorbed), 0)


def _known_root(information: Array) -> Array:
    """Return a root of the inverse, without the directions that are not identified."""
    values, vectors = np.linalg.eigh(information)
    known = values > _UNKNOWN
    return vectors[:, known] / np.sqrt(values[known])


class VarianceParameters:
    """The variance parameters of a working model; with `scaled`, the residual variance too.

    `in_model` is an orthonormal basis of the model's columns.
    """

    def __init__(self, working: WorkingModel, scaled: bool, in_model: Absorbed) -> None:
        self.working = working
        self.structure = working.structure
        self.scaled = scaled
        self.in_model = in_model

    def loads(self, given: Absorbed) -> Array:
        """Return g = R' d / sqrt(2) for some columns: shape (parameters, columns).

        d is the gradient of a column's information in the variance parameters, and R R' is their
        covariance. The column's Satterthwaite df is 1 / (g @ g). Fitting it lowers the estimated
        variance of another column, with g₂, by the fraction g @ g₂.
        """
        parts = []
        absorbed = given.effects
        for covariance, part in zip(self.structure.covariances, self.structure.split(absorbed)):
            parts.append(2 * np.einsum("lak,lbk->abk", part, part)[covariance.free])
        if self.structure.series:
            units = self._serial_units(given)
            parts.append(self.structure.correlation.forms(units, units))
        if self.scaled:
            parts.append(residual_share(absorbed)[None])
        return self.root.T @ np.concatenate(parts) / np.sqrt(2)

    def _serial_units(self, given: Absorbed) -> Array:
        factorization = self.working.factorization
        effects = self.structure.color(given.effects)
        left = given.columns()[: len(factorization.weights)] - factorization.design @ effects
        return factorization.serial_units(left, effects)

    def cov_gradient(self) -> Array:
        """Return `Uncertainty.cov_gradient` for the coefficients of the model's basis.

        Its diagonal is `loads` times sqrt(2), but for the df that the coefficients use. Those take
        half of the products of these matrices off the information, exactly so in a balanced design.
        """
        parts = []
        absorbed = self.in_model.effects
        for covariance, part in zip(self.structure.covariances, self.structure.split(absorbed)):
            parts += [2 * part[:, a].T @ part[:, b] for a, b in zip(*covariance.free)]
        if self.structure.series:
            units = self._serial_units(self.in_model)
            parts += [units.T @ image for image in self.structure.correlation.derivatives(units)]
        if self.scaled:
            parts.append(np.eye(absorbed.shape[1]) - absorbed.T @ absorbed)
        changes = np.tensordot(self.root, np.array(parts), (0, 0))
        changes = (changes + changes.swapaxes(1, 2)) / 2
        used = np.tensordot(changes, changes, ([1, 2], [1, 2])) / 2
        return np.tensordot(_known_root(np.eye(len(used)) - used), changes, (0, 0))

    @cached_property
    def model_load(self) -> Array:
        """The sum of the loads of the model's columns."""
        return self.loads(self.in_model).sum(axis=1)

    def of_terms(self, efficient: EfficientScores, expansion: Absorbed) -> tuple[Array, Array]:
        """Return for each term the fraction of its df that a model with it uses, and the inverse of
        that df.
        """
        loads = self.loads(expansion.times(efficient.basis))
        loads = efficient.total_columns(loads * efficient.known)
        mean = loads / np.maximum(efficient.rank, 1)
        df_fraction = self.model_load @ mean
        df_fraction += ~efficient.active * (loads * mean).sum(axis=0)
        return np.maximum(df_fraction, 0), (mean**2).sum(axis=0)

    @property
    def root(self) -> Array:
        """A root of the inverse information."""
        return self.working.integral.cache.get(VarianceParameters, self._inverse_root)

    def _inverse_root(self) -> Array:
        serial = self.structure.series
        information = (
            simulated_information(self.working, self.scaled) if serial else self._information()
        )
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
        return scale[:, None] * _known_root(information * scale * scale[:, None])

    def _blocks(self) -> tuple[dict[tuple[int, int], Array], list[Array], list[Array]]:
        """Return M = Z' inverse(V) Z by pairs of levels, and the diagonal blocks of M and M²."""
        structure = self.structure
        factorization = self.working.factorization
        size = structure.starts[-1]
        factors = range(len(structure.shapes))
        if structure.priors:
            return self._probed_blocks()
        diagonals = [np.eye(cov.shape[-1]) - cov for cov in factorization.covariances()]
        if len(diagonals) == 1 or size > _DENSE:
            return (
                {(f, f): diagonals[f] for f in factors},
                diagonals,
                [part @ part for part in diagonals],
            )
        rows = structure.split(np.eye(size) - factorization.solve(np.eye(size)))
        pairs = {}
        for f, g in combinations_with_replacement(factors, 2):
            block = structure.split(rows[f].transpose(2, 0, 1))[g].transpose(0, 2, 3, 1)
            pairs[f, g] = block.reshape(-1, *block.shape[2:])
        return pairs, diagonals, [part @ part.swapaxes(1, 2) for part in rows]

    def _probed_blocks(self) -> tuple[dict[tuple[int, int], Array], list[Array], list[Array]]:
        """Return blocks with the same sums of products, from M times vectors over the levels.

        Related levels make M dense. Unit vectors are exact, and a few random ones close enough.
        """
        structure = self.structure
        rng = np.random.default_rng(0)
        pairs: dict[tuple[int, int], Array] = {}
        diagonals = []
        squares = []
        for g, (m, u) in enumerate(structure.shapes):
            probes = np.eye(m) if m <= _DENSE else rng.choice([-1, 1], (m, _PROBES)) / _PROBES**0.5
            placed = np.zeros((structure.starts[-1], probes.shape[1] * u))
            placed[slice(*structure.starts[g : g + 2])] = np.kron(probes, np.eye(u))
            solved = self.working.factorization.solve(structure.whiten(placed, transposed=True))
            images = placed - structure.whiten(solved)
            blocks = [
                part.swapaxes(1, 2)
                for part in structure.split(images.reshape(-1, probes.shape[1], u))
            ]
            pairs |= {(f, g): blocks[f].reshape(-1, *blocks[f].shape[2:]) for f in range(g + 1)}
            diagonals.append(np.einsum("lk,lkab->ab", probes, blocks[g])[None])
            squares.append((images.reshape(-1, u).T @ images.reshape(-1, u))[None])
        return pairs, diagonals, squares

    def _information(self) -> Array:
        """Half the trace of inverse(V) dV inverse(V) dV, for each pair of parameters."""
        covariances = self.structure.covariances
        (pairs, diagonals, squares) = self._blocks()
        starts = [0, *accumulate(covariance.count for covariance in covariances)]
        information = np.zeros((starts[-1] + self.scaled,) * 2)
        for (f, g), blocks in pairs.items():
            flat = blocks.reshape(len(blocks), -1)
            products = (flat.T @ flat).reshape(*blocks.shape[1:], *blocks.shape[1:])
            (a, b) = (part[:, None] for part in covariances[f].free)
            (c, d) = covariances[g].free
            block = products[a, c, b, d] + products[a, d, b, c]
            information[starts[f] : starts[f + 1], starts[g] : starts[g + 1]] = block
            information[starts[g] : starts[g + 1], starts[f] : starts[f + 1]] = block.T
        if self.scaled:
            first, second = ([part.sum(axis=0) for part in parts] for parts in (diagonals, squares))
            mixed = [(m - m2)[c.free] for m, m2, c in zip(first, second, covariances)]
            taken = sum(np.trace(2 * m - m2) for m, m2 in zip(first, second))
            information[-1, :-1] = information[:-1, -1] = np.concatenate(mixed)
            information[-1, -1] = (self.working.problem.nobs - taken) / 2
        return information


# --------------------------------------------------------------------------------------------------
# What it costs a coefficient that the weights of generalized least squares are estimated.
#
# Let x be a column of information 1, H the projection on the fitted columns, and D the error of the
# estimated covariance, all whitened. Kenward and Roger (1997) call E |(I - H) D x|² Λ. The
# estimate's variance exceeds the model's by the fraction Λ, and the model's is estimated too low by
# as much. So Wald's chi-squared is too large by the factor 1 + 2 Λ, and the likelihood ratio by 1 +
# Λ.
#
# For an unstructured covariance of T visits in m groups, Λ is up to (T + 1) / m. With the few
# parameters of any other covariance it is negligible, and is taken to be 0.

# D is drawn until the draws hold so many groups. The error of Λ is then under 0.02.
_GROUPS = 400
_MOST = 0.9  # of Λ, which can reach 1 with barely more groups than visits


def needs_kenward_roger(working: WorkingModel) -> bool:
    """Say whether Λ can matter."""
    return working.structure.serial is not None and working.structure.serial.count > 1


def _moved(
    working: WorkingModel, columns: Array, directions: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield dV inverse(V) X for each change in the serial parameters, and inverse(V) times that."""
    factorization = working.factorization
    effects = factorization.absorbed(columns)
    units = factorization.serial_units(columns - factorization.design @ effects, effects)
    for direction in directions:
        moved = factorization.serial_rows(working.structure.correlation.along(direction, units))
        yield moved, factorization.residual(moved)


def kenward_roger_root(working: WorkingModel, coefficient_root: Array, nuisance: Array) -> Array:
    """Return a root of the 2 Λ that Kenward and Roger add to the coefficients' covariance.

    `coefficient_root` is a root of that covariance, and `nuisance` of the variance parameters'. The
    covariance of the visits is taken as linear in its entries, as in SAS.
    """
    problem = working.problem
    basis = problem.columns.subset(working.active).times(coefficient_root)
    total = np.zeros(coefficient_root.shape)
    for moved, weighted in _moved(working, basis, nuisance[problem.root_count : -1].T):
        in_model = basis.T @ weighted
        total += moved.T @ weighted - in_model.T @ in_model
    values, vectors = np.linalg.eigh(total)
    return coefficient_root @ vectors * np.sqrt(2 * values.clip(0))


def weights_error(working: WorkingModel, in_model: Array, columns: Array, together: Array) -> Array:
    """Return Λ of each column. All are given by row, and have the information 1.

    H is that of the orthonormal columns `in_model`. For column j it also has the columns that
    `together`[:, j] marks, which are orthogonal to those and to each other.
    """
    structure = working.structure
    assert structure.series is not None
    likelihood = working.problem
    total = np.zeros(columns.shape[1])
    root = VarianceParameters(working, True, Absorbed(in_model, lambda: in_model)).root
    root = root[likelihood.root_count : -1]
    draws = math.ceil(_GROUPS / structure.shapes[structure.series.factor][0])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (draws, root.shape[1]))
    for moved, weighted in _moved(working, columns, signs @ root.T):
        total += np.einsum("nc,nc->c", moved, weighted) - ((in_model.T @ weighted) ** 2).sum(axis=0)
        total -= (together * (columns.T @ weighted) ** 2).sum(axis=0)
    return np.maximum(total / draws, 0)


def kenward_roger_fractions(
    working: WorkingModel, efficient: EfficientScores, expansion: Array
) -> Array:
    """Return the mean Λ of each term's columns, in a fit with that term."""
    owner = efficient.owner
    dropped = np.append(~efficient.active, False)[efficient.owner]
    in_model = expansion @ efficient.active_basis
    columns = expansion @ efficient.basis
    errors = weights_error(working, in_model, columns, (owner[:, None] == owner) & dropped)
    return efficient.total(errors) / np.maximum(efficient.rank, 1)


def variance_inflation(working: WorkingModel) -> Array:
    """Return 1 / (1 - Λ)² for each fitted coefficient, in the user's units.

    That is 1 + 2 Λ to the first order, and nearly exact for a covariate of groups with all visits.
    """
    columns = working.problem.columns
    if not needs_kenward_roger(working):
        return np.ones(len(working.active))
    subset = columns.subset(working.active)
    root = inverse_cholesky(definite(working.information(subset)))
    basis = subset.times(root)
    contrasts = (columns.to_user(working.active)[1] @ root).T
    efficient = basis @ (contrasts / np.linalg.norm(contrasts, axis=0))
    error = weights_error(working, basis, efficient, np.zeros(1))
    return (1 - np.minimum(error, _MOST)) ** -2


# --------------------------------------------------------------------------------------------------
# Variances on the boundary.

_ZERO_DEVIATION = 1e-2  # of the noise in one group's estimate


def singular_factors(working: WorkingModel) -> list[int]:
    """Return the factors whose covariance is on the boundary."""
    information = working.integral.curvature.sum()
    shapes = working.problem.structure.shapes
    singular_values = (np.linalg.svd(root, compute_uv=False) for root in working.point.roots)
    least = (values.min(initial=np.inf) for values in singular_values)
    spreads = (value * np.sqrt(information / m) for value, (m, _) in zip(least, shapes))
    return [f for f, spread in enumerate(spreads) if spread < _ZERO_DEVIATION]
