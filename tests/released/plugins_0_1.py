"""Families and updaters as users wrote them for release 0.1. They must never be edited."""

import numpy as np
from scipy import special

from glmmvb import families, updaters


class TruncatedPoisson(families.Family):
    name, link = "truncated poisson", "log"
    bounds = (1, np.inf)

    def mean(self, eta):
        rate = np.exp(eta)
        return rate / -np.expm1(-rate)

    def log_density(self, y, eta, dispersion):
        eta = np.clip(eta, -100, 100)
        rate, mean = np.exp(eta), self.mean(eta)
        return (y - 1) * eta - rate + np.log(mean), y - mean, -mean * (1 + rate - mean)

    def log_constant(self, y, trials):
        return -special.gammaln(y + 1)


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


class ShiftedGamma(families.Gamma):
    def log_density(self, y, eta, dispersion):
        return families.Gamma().log_density(y, eta + 1, dispersion)


class ScaledShrinkage(updaters.ShrinkageUpdater):
    def __init__(self, factor):
        self.factor = self.needs = self.check = factor

    def update(self, state):
        adaptive = (state.shape.mean + state.term_df) / (state.sizes + 1e-10)
        return updaters.Shrinkage(mean=self.factor * adaptive)


class KnownShape(updaters.ShapeUpdater):
    def update(self, state):
        return updaters.Shape(2.0)


class KnownRoot(updaters.PrecisionUpdater):
    def update(self, state):
        return updaters.Precision((np.array([[0.7, 0.0], [0.1, 0.3]]),))


class KnownScale(updaters.DispersionUpdater):
    def update(self, state):
        return updaters.Dispersion(1.5)


class MomentPrecision(updaters.PrecisionUpdater):
    def update(self, state):
        mean, cov = state.effects.mean[0], state.effects.cov[0]
        return updaters.Precision((np.linalg.cholesky(mean.T @ mean / len(mean) + cov.mean(0)),))


class LeastSquares(updaters.CoefficientUpdater):
    def update(self, state):
        x = state.exog(np.arange(len(state.coefficients)))
        return state.coefficients + np.linalg.lstsq(x, state.y - state.predictor()[0])[0]


class HalfStep(updaters.NewtonPrecision):
    def update(self, state):
        pairs = zip(state.precision.roots, super().update(state).roots)
        return updaters.Precision(tuple((old + new) / 2 for old, new in pairs))


class BareMode(updaters.EffectsUpdater):
    def update(self, state):
        mode = updaters.ModeEffects().update(state)
        return updaters.Effects(mode.mean, mode.cov, mode.bound)
