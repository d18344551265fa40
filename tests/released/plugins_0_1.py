"""Families and updaters as users wrote them for release 0.1. They must never be edited."""

import numpy as np
from scipy import special

from glmmvb import families, updaters


class StudentT(families.Family):
    has_dispersion = True

    def __init__(self, df=4):
        # A user's attributes may have any ordinary name.
        self.params = self.parameters = self.unit = self.start = df

    def mean(self, eta):
        return eta

    def log_density(self, y, eta, dispersion):
        df = self.params
        error, spread = y - eta, df * dispersion
        total = spread + error**2
        value = -(df + 1) / 2 * np.log1p(error**2 / spread) - np.log(spread) / 2
        return (
            value - special.betaln(df / 2, 0.5),
            (df + 1) * error / total,
            (df + 1) * (error**2 - spread) / total**2,
        )


class ScaledShrinkage(updaters.ShrinkageUpdater):
    def __init__(self, factor):
        self.factor = self.needs = self.check = factor

    def update(self, state):
        adaptive = (state.shape.mean + state.term_df) / (state.sizes + 1e-10)
        return updaters.Shrinkage(mean=self.factor * adaptive)


class MomentPrecision(updaters.PrecisionUpdater):
    def update(self, state):
        mean, cov = state.effects.mean[0], state.effects.cov[0]
        return updaters.Precision((np.linalg.cholesky(mean.T @ mean / len(mean) + cov.mean(0)),))
