"""A Gibbs sampler for a spike-and-slab prior, on a quadratic log-likelihood.

Each term is out, or has normal coefficients. The slab is a scale mixture over a fixed grid of
variances. Its weights have a Dirichlet prior, and the share of terms that are in has a beta prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from ..._util import Array
from ...updaters._shape import PRIOR_TERMS, PRIOR_TRUE

# The deviations of an effect, in typical standard errors. A smaller one could not be told from
# none, and would make the share of real terms arbitrary.
_SIZES = 2.0 * 2.0 ** np.arange(12)
# A Dirichlet with the weight of one term. The least size can hardly be told from none either, so
# it gets little: where the data do not call for it, it would make all terms seem too probable.
_SIZE_PRIOR = np.append(0.05, 0.5 ** np.arange(1, len(_SIZES)))
_MOVES = 4  # effects in each sweep that may go to another term


class Expansion(NamedTuple):
    """The log-likelihood ``pull @ β - β @ information @ β / 2`` of the penalized columns.

    The information is diagonal within each term.
    """

    linear: Array
    information: Array


class Sampler:
    """One chain. `owner` has the term of each column, in order.

    `log_odds` is added to each term's prior. Each `kind` of term, numbered from 0, has its own
    share that is in. Of each, `others` more terms exist, and are taken to be out.
    """

    def __init__(
        self,
        owner: Array,
        log_odds: Array,
        kind: Array,
        others: Array,
        error: float,
        rng: np.random.Generator,
    ) -> None:
        self.owner, self.log_odds, self.kind, self.rng = owner, log_odds, kind, rng
        self._totals = (np.bincount(kind, minlength=len(others)) + others).tolist()
        self.count, self.error, self.variances = len(log_odds), error, (error * _SIZES) ** 2
        self.starts = np.searchsorted(owner, np.arange(self.count + 1))
        self.widths = np.diff(self.starts)
        self.beta, self.inside = np.zeros(len(owner)), np.zeros(self.count, dtype=bool)
        self.shares = _SIZE_PRIOR / _SIZE_PRIOR.sum()
        self.size = np.zeros(self.count, dtype=int)  # each slab's place in the grid
        self._bounds: list[int] = self.starts.tolist()
        self._model: Expansion | None = None

    def start(self, beta: Array) -> None:
        """Go on from these coefficients."""
        self.beta, self.inside = beta.copy(), self._total(np.abs(beta)) > 0
        self._model = None

    def sweep(self, model: Expansion) -> Array:
        """Update everything once, and return each term's chance to be in, given the others."""
        if model is not self._model:
            self._tabulate(model)
        self._draw_prior()
        self._draw_coefficients(model)
        gain = self._gain[self.size[self.owner], self._columns]
        prior = self._base[self.size, self._columns[: self.count]] + self._odds
        factors = self._log_factors(gain)
        chances = special.expit(factors + prior)

        # Most terms stay as they are, so the scan jumps from one change to the next.
        bars, term = self.rng.logistic(size=self.count) - prior, -1
        while term + 1 < self.count:
            changes = ((factors > bars) != self.inside)[term + 1 :]
            if not changes[step := int(changes.argmax())]:
                break
            self._flip(model, term := term + 1 + step)
            factors = self._log_factors(gain)
        kept = self.inside.nonzero()[0].tolist()
        for which, where in self.rng.random((_MOVES if kept else 0, 2)).tolist():
            place = int(which * len(kept))
            kept[place] = self._move(model, kept[place], where)
        return chances

    def _tabulate(self, model: Expansion) -> None:
        """Find, for each size of slab, the a and c of the log posterior odds Σ a score² + c.

        The sum is over a term's columns, and the prior share of real terms is left out.
        """
        self._model, self._diagonal = model, model.information.diagonal().copy()
        ratio, self._columns = np.outer(self.variances, self._diagonal), np.arange(len(self.owner))
        self._gain = self.variances[:, None] / (2 + 2 * ratio)
        self._base = self.log_odds - np.add.reduceat(np.log1p(ratio), self.starts[:-1], axis=1) / 2
        self._logs = np.array([-1 / self.variances, -np.log(self.variances)]) / 2

    def _total(self, values: Array) -> Array:
        return values if len(values) == self.count else np.add.reduceat(values, self.starts[:-1])

    def _log_factors(self, gain: Array) -> Array:
        return self._total(self.score * self.score * gain)

    def _draw_prior(self) -> None:
        rng, kept = self.rng, self.inside.nonzero()[0]
        counts = np.bincount(self.kind[kept], minlength=len(self._totals)).tolist()
        real = [
            rng.beta(PRIOR_TRUE + count, PRIOR_TERMS - PRIOR_TRUE + total - count)
            for count, total in zip(counts, self._totals)
        ]
        self.odds = special.logit(real)  # by kind
        self._odds = self.odds[self.kind]
        squares = self._total(self.beta * self.beta)[kept]
        logs = np.array([squares, self.widths[kept]]).T @ self._logs + np.log(self.shares)
        sizes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        weights = rng.standard_gamma(_SIZE_PRIOR + np.bincount(sizes, minlength=len(_SIZES)))
        weights += 1e-300
        self.shares = weights / weights.sum()
        self.size = self.shares[:-1].cumsum().searchsorted(rng.random(self.count))
        self.size[kept] = sizes

    def _draw_coefficients(self, model: Expansion) -> None:
        """Also find each column's score as it would be without its own term."""
        columns = self.inside[self.owner].nonzero()[0]
        rows = model.information.take(columns, axis=0)
        if len(columns):
            precision = rows.take(columns, axis=1)
            precision.flat[:: len(columns) + 1] += (
                1 / self.variances[self.size[self.owner[columns]]]
            )
            root, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("The posterior precision is not positive definite.")
            half = blas.dtrsv(root, model.linear[columns], lower=1)
            half += self.rng.standard_normal(len(columns))
            self.beta[columns] = blas.dtrsv(root, half, lower=1, trans=1)
        self.score = model.linear - self.beta[columns] @ rows + self._diagonal * self.beta

    def _flip(self, model: Expansion, term: int) -> None:
        """Take a term out, or bring it in with coefficients from their posterior."""
        enters = self.inside[term] = not self.inside[term]
        for j in range(self._bounds[term], self._bounds[term + 1]):
            new, own = 0.0, self.score.item(j)
            if enters:
                variance = 2 * self._gain.item(self.size.item(term), j)
                new = own * variance + self.rng.standard_normal() * variance**0.5
            blas.daxpy(model.information[j], self.score, len(self.score), self.beta.item(j) - new)
            self.beta[j], self.score[j] = new, own

    def _move(self, model: Expansion, old: int, uniform: float) -> int:
        """Take one effect out and give it to any free term, which lets correlated ones trade."""
        self._flip(model, old)
        size = self.size.item(old)
        logs = self._log_factors(self._gain[size]) + self._base[size] + self._odds
        logs[self.inside] = -np.inf
        mass = np.exp(logs - logs[logs.argmax()]).cumsum()
        new = int(mass.searchsorted(uniform * mass[-1], side="right"))
        self.size[old], self.size[new] = self.size[new], size
        self._flip(model, new)
        return new
