"""What the results say about the variances: their shares, and their intervals."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._fit.anchor import anchored
from .._inference.explained import Variances, variance_parts
from .._inference.profile import profile_intervals
from .._inference.wald import critical_value
from .._util import listing, within_memory
from ..families._base import traits
from .base import Base
from .conditional import LABEL, labelled


class Shares(pd.Series):
    """A Series that serves as its first entry where one number is wanted, as statsmodels does."""

    def __float__(self) -> float:
        return float(self.iloc[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)


class NotAvailable(ValueError, AttributeError):
    """An AttributeError too, since statsmodels' tables ask every result for its rsquared."""


class VarianceComponents(Base):
    """The shares and the intervals of the variances."""

    @property
    def icc(self) -> pd.Series:
        """The intraclass correlation of each grouping factor, conditional on any selection.

        It is the factor's share of the variance that the fixed effects leave, on the link
        scale. Two rows that share the levels of several factors have the sum of their shares.
        With random slopes, a factor's variance is its mean over the fitted rows.
        """
        _, random, residual = self._variance_parts()
        return self._shares(random / (random.sum() + residual), self._specification.labels.factors)

    @property
    def rsquared(self) -> pd.Series:
        """The ``marginal`` and the ``conditional`` R² of Nakagawa and Schielzeth (2013).

        They are the shares of the variance on the link scale that the fixed effects explain,
        and the fixed and the random ones together. An effect for each row counts as noise.
        After a selection both are conditional on it, and those of ``refit()`` are free of
        the shrinkage. Where one number is wanted, as by ``float``, it is the marginal one.
        """
        (fixed, random, residual), design = self._variance_parts(), self._specification.design
        of_groups = [g.n_levels < self.nobs or bool(g.relatedness) for g in design.groupings]
        explained = np.array([fixed, fixed + random[of_groups].sum()])
        total = fixed + random.sum() + residual
        return self._shares(explained / total, ("marginal", "conditional"))

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return profile-likelihood intervals for the variances, and for any scale or theta.

        They come from the likelihood of the kept terms without a penalty, which is the
        restricted one after ``reml=True``. They trust the model, and are conditional on any
        selection; those of ``bootstrap()`` do neither. Each costs a few fits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns estimate, ci_lower and ci_upper. A lower end of 0 says that the data
            allow the variance to be zero, and an upper one of inf that they do not bound it.
        """
        z, design = critical_value(alpha), self._specification.design
        estimates: dict[str, float] = {}
        if not self.converged:
            raise ValueError("The fit did not converge, so there is no maximum to profile from.")
        for grouping, cov in zip(design.groupings, self.posterior.precision.cov):
            names = (f"{grouping.name}: var({name})" for name in grouping.names)
            estimates |= dict(zip(names, cov.diagonal()))
        with within_memory("A fit"):
            model = anchored(design, self._options.for_refit())
            support = model.inward(self._estimates).support
            ends = profile_intervals(model.design, model.options, support, z)
        if self._density.family.has_dispersion:
            name, power = traits(self._density.family).shown
            estimates[name] = self._density.dispersion**power
            with np.errstate(divide="ignore"):
                ends[-1] = tuple(np.power(ends[-1], power)[:: 1 if power > 0 else -1])
        frame = pd.DataFrame(ends, list(estimates), ["ci_lower", "ci_upper"])
        if len(failed := frame.index[frame.isna().any(axis=1)]):
            message = f"An end of the interval of {listing(failed)} was not found. Use bootstrap()."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        frame.insert(0, "estimate", list(estimates.values()))
        return labelled(frame, self._after_selection)

    def _variance_parts(self) -> Variances:
        try:
            return variance_parts(self._specification.design, self._estimates, self._density)
        except (ValueError, NotImplementedError) as error:
            raise NotAvailable(f"There is no ICC or R² for these results. {error}") from None

    def _shares(self, values: Any, names: tuple[str, ...]) -> Shares:
        return Shares(values, list(names), name=LABEL if self._after_selection else None)
