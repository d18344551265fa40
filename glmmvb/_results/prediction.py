"""Predictions and their standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._fit.estimates import Estimates
from .._hermite import rule
from .._input.newdata import NewRows
from .._util import Array
from ..families import Family


def critical_value(alpha: float) -> float:
    """Return the normal quantile of a two-sided interval."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    return float(special.ndtri(1 - alpha / 2))


def average_mean(family: Family, eta: Array, variance: Array | None) -> Array:
    """Return the mean response, averaged over normal noise in the predictor if there is any."""
    if variance is None:
        return family.mean(eta)
    spread = np.sqrt(variance)
    points, weights = rule(int(np.clip(20 * np.nanmax(spread, initial=0) ** 2, 30, 200)))
    return sum((w * family.mean(eta + x * spread) for x, w in zip(points, weights)), np.zeros(()))


class Predictor:
    """The linear predictor of some rows: "conditional", at "zero" effects, or "marginal"."""

    def __init__(self, estimates: Estimates, family: Family, rows: NewRows, mode: str) -> None:
        self.estimates, self.family, self.rows, self.mode = estimates, family, rows, mode
        posterior = estimates.posterior
        self.exog = rows.exog[:, estimates.support]
        self.loaded = [z @ root for z, root in zip(rows.exog_re, posterior.precision.roots)]
        eta = self.exog @ posterior.coefficients[estimates.support] + rows.offset
        if mode == "conditional":
            for z, codes, mean in zip(rows.exog_re, rows.codes, posterior.effects.mean):
                eta = eta + np.einsum("nu,nu->n", z, mean[codes] * (codes >= 0)[:, None])
        if np.isinf(eta).any():
            raise ValueError(f"Row {rows.index[np.isinf(eta).argmax()]} holds an infinite value.")
        self.eta = np.where(rows.missing, np.nan, eta)
        self.variance = None
        if mode == "marginal":
            self.variance = np.sum([(z**2).sum(axis=1) for z in self.loaded], axis=0)

    def mean(self, shift: Array | float = 0.0) -> Array:
        """Return the mean response at the predictor plus `shift`."""
        with np.errstate(invalid="ignore"):
            return average_mean(self.family, self.eta + shift, self.variance)

    def standard_error(self, of_mean: bool) -> Array:
        """Return the standard error of the predictor, or of the shift that moves the mean alike."""
        uncertainty = self.estimates.uncertainty
        error, rest = self.exog @ uncertainty.coefficients, 0.0
        if self.mode == "conditional":
            error, rest = self._with_effects(error)
        elif self.variance is not None and of_mean:
            # The average also depends on the variance: d/dv of it is half of d²/dη².
            step = 1e-3 * self.family._unit(self.estimates.posterior.dispersion.value)
            up, down = self.mean(step), self.mean(-step)
            ratio = (up - 2 * self.mean() + down) / np.maximum(step * (up - down), 1e-300)
            for z, loaded, change in zip(self.rows.exog_re, self.loaded, uncertainty.roots):
                error = error + 2 * ratio[:, None] * np.einsum("ni,ijk,nj->nk", z, change, loaded)
        return np.sqrt((error**2).sum(axis=1) + rest) + 0 * self.eta

    def _with_effects(self, error: Array) -> tuple[Array, Any]:
        uncertainty, effects = self.estimates.uncertainty, self.estimates.posterior.effects
        n, rest, blocks = len(error), np.zeros(len(error)), []
        for f, (loaded, codes) in enumerate(zip(self.loaded, self.rows.codes)):
            (m, u), known, z = effects.mean[f].shape, codes >= 0, self.rows.exog_re[f]
            # A new group's effect is drawn from the population.
            rest += np.where(known, 0, (loaded**2).sum(axis=1))
            if uncertainty.posterior is None:
                rest += known * np.einsum("nu,nuv,nv->n", z, effects.cov[f][codes], z)
            places = np.maximum(codes, 0)[:, None] * u + np.arange(u)
            parts = (loaded * known[:, None]).ravel(), places.ravel(), np.arange(0, n * u + 1, u)
            blocks.append(sparse.csr_array(parts, (n, m * u)))
        design = sparse.hstack(blocks, format="csr")
        if uncertainty.posterior is not None:
            thin, dense = uncertainty.posterior_root()
            rest += np.ravel((design @ thin).power(2).sum(axis=1))
            for start in range(0, n, 2**14):
                rows = slice(start, start + 2**14)
                rest[rows] += ((design[rows] @ dense) ** 2).sum(axis=1)
        return error + design @ uncertainty.effects, rest


@dataclass(frozen=True, repr=False)
class PredictionResults:
    """Predictions with their uncertainty, conditional on the selected terms."""

    _predictor: Predictor
    _which: str

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._predictor.rows.index)

    def _at(self, multiple: float) -> Array:
        predictor, of_mean = self._predictor, self._which == "mean"
        shift = multiple * predictor.standard_error(of_mean) if multiple else 0.0
        return predictor.mean(shift) if of_mean else predictor.eta + shift

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, on the scale that ``which`` chose."""
        return self._series(self._at(0))

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors, by the delta method."""
        return self._series((self._at(1e-3) - self._at(-1e-3)) / 2e-3)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals, formed on the link scale and so within the range of the mean.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        z = critical_value(alpha)
        return pd.DataFrame({0: self._at(-z), 1: self._at(z)}, self._predictor.rows.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns mean, mean_se, mean_ci_lower and mean_ci_upper.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self._predictor.rows.index, names)
