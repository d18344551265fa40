"""The quadratic model of the likelihood that the sampler works on."""

import numpy as np

from ..._design.subset import Subset
from ..._integrate.working_model import WorkingModel
from ..._numerics.linear_algebra import definite, inverse_cholesky
from ..._util import Array
from ...updaters import State
from .spike_slab import Expansion

_LEAST_LEFT = 0.05  # of a column's information, so that near copies still get ordinary effects


def typical_error(information: Array) -> float:
    """Return the median standard error of a column beside the one that is most like it.

    Several smaller effects of correlated columns could not be told from one larger effect.
    """
    squares = squared_correlations(information)
    np.fill_diagonal(squares, 0)
    left = np.maximum(1 - squares.max(axis=0), _LEAST_LEFT)
    return float(np.median(information.diagonal() * left)) ** -0.5


def units_of_parts(information: Array, part: Array) -> Array:
    """Return a unit for each column, in which all predictors have the same typical error.

    The effects share one prior of their sizes, which is laid out in standard errors.
    """
    parts, place = np.unique(part, return_inverse=True)
    errors = np.array([typical_error(information[np.ix_(part == k, part == k)]) for k in parts])
    return errors[place] / errors[0]


def squared_correlations(information: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
    return (information * scale * scale[:, None]) ** 2


def _information_and_score(state: State, subset: Subset, inflation: float) -> tuple[Array, Array]:
    """Return both for these columns, with the part that the rows give divided by `inflation`.

    Each is a sum over the rows and the random effects of the `WorkingModel`. The effects' part
    stays whole, since their variance has adapted to any misfit of the rows.
    """
    working = WorkingModel.of(state.integral)
    score = subset.project(working.stacked_score)
    if state.integral.further is None:
        information = working.information(subset)
    else:  # the working model would take the predictors to be orthogonal
        information = definite(state.integral.along(subset)[1][: subset.width, : subset.width])
    if inflation == 1:
        return information, score
    absorbed, rows = working.absorbed(subset), len(state.y)
    effects, whole = working.own_scores()[rows : rows + len(absorbed)], 1 - 1 / inflation
    return (
        information / inflation + whole * (absorbed.T @ absorbed),
        score / inflation + whole * (effects @ absorbed),
    )


class LocalModel:
    """The quadratic log-likelihood at a state, with the rows' part divided by `inflation`, and
    the unpenalized columns integrated out. The sampler measures each other coefficient in its
    `units`.
    """

    def __init__(
        self, state: State, columns: Array, owner: Array, inflation: float, units: Array
    ) -> None:
        subset, self.free = state.problem.columns.subset(columns), np.count_nonzero(owner < 0)
        information, linear = _information_and_score(state, subset, inflation)
        linear += information @ state.coefficients[columns]
        free, rest = slice(self.free), slice(self.free, None)
        self.root = inverse_cholesky(definite(information[free, free]))
        self.own, self.shared = self.root.T @ linear[free], self.root.T @ information[free, rest]
        linear = linear[rest] - self.own @ self.shared
        information = information[rest, rest] - self.shared.T @ self.shared
        linear, information, self.units = (
            linear * units,
            information * np.outer(units, units),
            units,
        )

        self.rotations = []
        for term in np.flatnonzero(np.bincount(owner[rest]) > 1):
            own = slice(*np.searchsorted(owner[rest], [term, term + 1]))
            vectors = np.linalg.eigh(information[own, own])[1]
            information[own] = vectors.T @ information[own]
            information[:, own], linear[own] = information[:, own] @ vectors, linear[own] @ vectors
            self.rotations.append((own, vectors))
        np.fill_diagonal(information, np.maximum(information.diagonal(), 0))
        self.expansion = Expansion(linear, information)

    def to_sampler(self, beta: Array) -> Array:
        """Return the penalized part of the coefficients, in the sampler's basis."""
        beta = beta[self.free :] / self.units
        for own, vectors in self.rotations:
            beta[own] = beta[own] @ vectors
        return beta

    def completed(self, draws: Array, rng: np.random.Generator) -> Array:
        """Turn the sampler's draws into coefficients of all columns, by drawing the unpenalized
        ones given them.
        """
        for own, vectors in self.rotations:
            draws[:, own] = draws[:, own] @ vectors.T
        draws *= self.units
        # In pairs of opposite signs, the noise leaves the mean as it is.
        noise = rng.standard_normal((len(draws) // 2, self.free))
        noise = np.vstack([noise, -noise])
        return np.hstack([(self.own - draws @ self.shared.T + noise) @ self.root.T, draws])
