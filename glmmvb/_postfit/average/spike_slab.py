"""A Gibbs sampler for a spike-and-slab prior, on a quadratic log-likelihood.

Each term is out, or has normal coefficients. The slab is a scale mixture over a fixed grid of
variances. Its weights have a Dirichlet prior, and the share of terms that are in has a beta prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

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

    `log_odds` is added to each term's prior. `others` more terms exist, and are taken to be out.
    """

    def __init__(
        self, owner: Array, log_odds: Array, others: int, error: float, rng: np.random.Generator
    ) -> None:
        self.owner, self.log_odds, self.others, self.rng = owner, log_odds, others, rng
        self.count, self.error, self.variances = len(log_odds), error, (error * _SIZES) ** 2
        self.starts = np.searchsorted(owner, np.arange(self.count + 1))
        self.widths = np.diff(self.starts)
        self.beta, self.inside = np.zeros(len(owner)), np.zeros(self.count, dtype=bool)
        self.shares = _SIZE_PRIOR / _SIZE_PRIOR.sum()
        self.variance, self.odds = np.zeros(self.count), 0.0

    def start(self, beta: Array) -> None:
        """Go on from these coefficients."""
        self.beta, self.inside = beta.copy(), self._total(np.abs(beta)) > 0

    def sweep(self, model: Expansion) -> Array:
        """Update everything once, and return each term's chance to be in, given the others."""
        self._draw_prior()
        self._draw_coefficients(model)
        diagonal = model.information.diagonal()
        # Each column's score as it would be without its own term.
        self.score = model.linear - self.beta @ model.information + diagonal * self.beta
        gain, cost = self._terms(diagonal, self.variance[self.owner])
        prior = self.odds + self.log_odds - cost
        chances = special.expit(self._total(gain * self.score**2) + prior)

        # Most terms stay as they are, so the scan jumps from one change to the next.
        bars, first = self.rng.logistic(size=self.count) - prior, 0
        while first < self.count:
            changes = ((self._total(gain * self.score**2) > bars) != self.inside)[first:]
            if not changes[step := changes.argmax()]:
                break
            self._flip(model, first + step)
            first += step + 1
        for _ in range(_MOVES * self.inside.any()):
            self._move(model, diagonal)
        return chances

    def _total(self, values: Array) -> Array:
        return values if len(values) == self.count else np.add.reduceat(values, self.starts[:-1])

    def _terms(self, diagonal: Array, variance: Array) -> tuple[Array, Array]:
        """Return a and c such that a term's log Bayes factor is Σ a score² - c, summed over its
        columns.
        """
        ratio = variance * diagonal
        return variance / (2 + 2 * ratio), self._total(np.log1p(ratio)) / 2

    def _draw_prior(self) -> None:
        rng, inside, kept = self.rng, self.inside, np.count_nonzero(self.inside)
        share = rng.beta(
            PRIOR_TRUE + kept, PRIOR_TERMS - PRIOR_TRUE + self.others + self.count - kept
        )
        self.odds = special.logit(share)
        squares, widths = self._total(self.beta**2)[inside, None], self.widths[inside, None]
        logs = (
            np.log(self.shares) - (squares / self.variances + widths * np.log(self.variances)) / 2
        )
        sizes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        weights = (
            rng.standard_gamma(_SIZE_PRIOR + np.bincount(sizes, minlength=len(_SIZES))) + 1e-300
        )
        self.shares = weights / weights.sum()
        drawn = np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(self.count))
        drawn[inside] = sizes
        self.variance = self.variances[drawn]

    def _draw_coefficients(self, model: Expansion) -> None:
        if not len(columns := np.flatnonzero(self.inside[self.owner])):
            return
        precision = model.information[columns[:, None], columns]
        precision.flat[:: len(columns) + 1] += 1 / self.variance[self.owner[columns]]
        root = np.linalg.cholesky(precision)
        half = linalg.blas.dtrsv(root, model.linear[columns], lower=1)
        half += self.rng.standard_normal(len(columns))
        self.beta[columns] = linalg.blas.dtrsv(root, half, lower=1, trans=1)

    def _flip(self, model: Expansion, term: int) -> None:
        """Take a term out, or bring it in with coefficients from their posterior."""
        self.inside[term] = not self.inside[term]
        for j in range(self.starts[term], self.starts[term + 1]):
            new, own, row = 0.0, self.score[j], model.information[j]
            if self.inside[term]:
                precision = row[j] + 1 / self.variance[term]
                new = own / precision + self.rng.standard_normal() / precision**0.5
            self.score -= (new - self.beta[j]) * row
            self.beta[j], self.score[j] = new, own

    def _move(self, model: Expansion, diagonal: Array) -> None:
        """Take one effect out and give it to any free term, which lets correlated ones trade."""
        kept = np.flatnonzero(self.inside)
        self._flip(model, old := kept[int(self.rng.random() * len(kept))])
        gain, cost = self._terms(diagonal, self.variance[old])
        logs = self._total(gain * self.score**2) + self.log_odds - cost
        logs[self.inside] = -np.inf
        mass = np.exp(logs - logs.max()).cumsum()
        new = int(mass.searchsorted(self.rng.random() * mass[-1], side="right"))
        self.variance[old], self.variance[new] = self.variance[new], self.variance[old]
        self._flip(model, new)
