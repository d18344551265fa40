"""Fitted values, residuals and simulation for the training rows."""

from typing import Any

import numpy as np
import pandas as pd

from .._inference.simulation import draw_predictor
from .._util import Array
from ..families._base import traits
from ..families._density import observations
from .base import Base


class TrainingRows(Base):
    """What the results say about each row that was fitted."""

    @property
    def _predictor(self) -> Array:
        self._specification.design  # noqa: B018 (raises if the rows were removed)
        assert self._estimates.predictor is not None
        return self._estimates.predictor

    @property
    def _observed(self) -> Array:
        return observations(self._density.family, *self._specification.design.response)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each fitted row, at the posterior mean of its random effects.

        For an ordinal response it is the mean of the levels' numbers.
        """
        mean = self._density.family.mean(self._predictor)
        return pd.Series(mean, self._specification.labels.index, copy=True)

    @property
    def resid_response(self) -> pd.Series:
        """The response (a proportion for the binomial) less `fittedvalues`."""
        return self._specification.design.y - self.fittedvalues

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals; as in statsmodels' GLM, they are not divided by the scale."""
        design, mean = self._specification.design, self.fittedvalues
        family, _, dispersion = self._density.on(self._observed)
        variance = family.variance(mean.to_numpy(), dispersion)
        return (design.y - mean) * np.sqrt(
            design.trials * self.scale / np.maximum(variance, 1e-300)
        )

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals; as in statsmodels' GLM, they are not divided by the scale."""
        design, (family, y, dispersion) = (
            self._specification.design,
            self._density.on(self._observed),
        )
        value = family.log_density(y, self._predictor, dispersion)[0]
        gap = np.maximum(family.saturated(y, dispersion) - value, 0)
        return np.sign(self.resid_response) * np.sqrt(2 * design.trials * self.scale * gap)

    def simulate(
        self, n_sim: int | None = None, *, conditional: bool = False, seed: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Draw new responses for the fitted rows.

        Parameters
        ----------
        n_sim : int, optional
            The number of draws, as columns of a DataFrame. By default one, as a Series.
        conditional : bool, default False
            Keep the fitted random effects, instead of drawing new ones.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Series or DataFrame
            For the binomial family, the number of successes. For the ordinal, levels.
        """
        if n_sim is not None and n_sim < 1:
            raise ValueError(f"n_sim must be 1 or more, not {n_sim}.")
        rng, design, density = (
            np.random.default_rng(seed),
            self._specification.design,
            self._density,
        )
        posterior, draws = self.posterior, []
        for _ in range(n_sim or 1):
            eta = (
                self._predictor
                if conditional
                else draw_predictor(rng, design, posterior.coefficients, posterior.precision.roots)
            )
            draws.append(self._as_given(density.draw(rng, eta, self._observed, design.trials)))
        table = pd.DataFrame(dict(enumerate(draws)), self._specification.labels.index)
        return table if n_sim else table[0].rename(self._specification.labels.response)

    def _as_given(self, y: Array) -> Any:
        """Return responses in the form that the user's had."""
        design, categories = self._specification.design, self._specification.labels.categories
        if categories is None:
            return np.round(y * design.trials) if traits(self._density.family).trials else y
        places = np.searchsorted(np.unique(design.y), y)
        if categories.inferred_type == "integer" and categories.is_monotonic_increasing:
            return categories[places].to_numpy()
        return pd.Categorical.from_codes(places, categories, ordered=True)

    def _quantile_residuals(self, seed: int) -> Array:
        """Return randomized quantile residuals, which are uniform if the model holds.

        They are taken at a draw of the random effects from q(b). Its mean follows the data,
        and would make them too small.
        """
        rng, design = np.random.default_rng(seed), self._specification.design
        posterior, uncertainty = self.posterior, self._estimates.uncertainty
        if uncertainty.posterior is None:
            values, vectors = np.linalg.eigh(posterior.effects.cov[0])
            noise = np.sqrt(values.clip(0)) * rng.standard_normal(values.shape)
            errors = [np.einsum("muv,mv->mu", vectors, noise)]
        else:
            draw = uncertainty.posterior.draw(rng)
            parts = np.split(draw, np.cumsum([mean.size for mean in posterior.effects.mean])[:-1])
            errors = [
                p.reshape(-1, len(root)) @ root.T
                for p, root in zip(parts, posterior.precision.roots)
            ]
        eta = self._predictor
        for grouping, error in zip(design.groupings, errors):
            eta = eta + np.einsum("nu,nu->n", grouping.exog, error[grouping.codes])
        family, y, dispersion = self._density.on(self._observed)
        below, through = family.cdf(y, family.mean(eta), design.trials, dispersion)
        return below + (through - below) * rng.random(len(below))
