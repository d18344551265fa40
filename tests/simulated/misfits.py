"""Simulated panels that break the model in one way each, for the robust study and its tests.

The candidates are x0, x1, ... and the group is g. Only x1 and x2 have an effect on average.
"""

import numpy as np
import pandas as pd
from scipy import signal, special

EFFECT = 0.5
GROUP_SD = 0.7


def autoregressive(rng, shape, correlation):
    """Standard normal series along the second axis, which are stationary from their start."""
    shocks = rng.standard_normal(shape)
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=1)


class Panel:
    """The parts of one data set. A kind of misfit changes some, and draws the response."""

    def __init__(self, rng, groups, rows, p, correlation=0.0):
        self.rng, self.groups, self.n = rng, groups, groups * rows
        self.g = np.arange(self.n) // rows
        series = autoregressive(rng, (groups, rows, p + 1), correlation).reshape(self.n, p + 1)
        self.x, self.noise = series[:, :p], series[:, p]
        self.effects = rng.standard_normal(groups)

    @property
    def eta(self):
        return EFFECT * (self.x[:, 1] - self.x[:, 2]) + GROUP_SD * self.effects[self.g]

    def slopes(self, sd):
        """What five null candidates add if their slopes vary between the groups."""
        return (self.x[:, 3:8] * self.rng.normal(0, sd, (self.groups, 5))[self.g]).sum(axis=1)

    def frame(self, y, family):
        return pd.DataFrame(self.x).add_prefix("x").assign(y=y, g=self.g), family

    def normal(self, noise):
        return self.frame(self.eta + noise, "gaussian")

    def counts(self, multiplier):
        return self.frame(self.rng.poisson(multiplier * np.exp(0.5 + self.eta)), "poisson")

    def binary(self):
        return self.frame(1 * (special.logit(special.ndtr(self.noise)) < self.eta), "binomial")


def _outliers(panel):
    panel.x[:, 3:] = panel.x[:, 3:] > special.ndtri(0.95)
    return panel.normal(panel.noise * panel.rng.choice([1, 10], panel.n, p=[0.98, 0.02]))


def _endogenous(panel):
    level = 0.7 * panel.effects + 0.7 * panel.rng.standard_normal((6, panel.groups))
    columns = [0, 3, 4, 5, 6, 7]
    panel.x[:, columns] = (panel.x[:, columns] + level.T[panel.g]) / np.sqrt(2)
    return panel.normal(panel.noise)


KINDS = {
    "right, normal": lambda d: d.normal(d.noise),
    "right, binary": Panel.binary,
    "right, counts": lambda d: d.counts(1),
    "serial, normal": lambda d: d.normal(d.noise),
    "serial, binary": Panel.binary,
    "overdispersed, θ = 3": lambda d: d.counts(d.rng.standard_gamma(3, d.n) / 3),
    "overdispersed, θ = 1": lambda d: d.counts(d.rng.standard_exponential(d.n)),
    "30% extra zeros": lambda d: d.counts(d.rng.binomial(1, 0.7, d.n)),
    "slopes, normal": lambda d: d.normal(d.noise + d.slopes(0.5)),
    "slopes, counts": lambda d: d.counts(np.exp(d.slopes(0.25))),
    "unequal variances": lambda d: d.normal(d.noise * np.exp(0.6 * d.x[:, 3] - 0.36)),
    "outliers, rare dummies": _outliers,
    "endogenous": _endogenous,
}


def draw(rng, kind, groups=40, rows=12, p=33):
    """Return a frame, and the family that an unwary user would fit to it."""
    return KINDS[kind](Panel(rng, groups, rows, p, 0.8 * kind.startswith("serial")))


def few_groups(rng, groups, candidates, effect, rows=20):
    """A normal panel whose last `candidates` are constant in groups.

    The very last has an effect of that many deviations of the group effect.
    """
    panel = Panel(rng, groups, rows, 6 + candidates)
    panel.x[:, 6:] = panel.x[::rows, 6:][panel.g]
    return panel.normal(panel.noise + effect * GROUP_SD * panel.x[:, -1])[0]


def centres(rng, groups=4, rows=150, strength=14.0, spread=0.6):
    """A trial whose treatment x1 has a mean effect of `strength` standard errors.

    The effect differs between the centres, by a deviation of `spread` times its mean. Return the
    frame and that mean.
    """
    panel = Panel(rng, groups, rows, 8)
    treated, mean = rng.choice([-1.0, 1.0], panel.n), strength / np.sqrt(panel.n)
    panel.x[:, 1] = 0
    noise = panel.noise + rng.normal(mean, spread * mean, groups)[panel.g] * treated
    return panel.normal(noise)[0].assign(x1=treated), mean


def long_panel(rng, groups=4, rows=60):
    """A few long series, with a serial correlation of 0.9 and effects of twice the usual size."""
    panel = Panel(rng, groups, rows, 8, 0.9)
    return panel.normal(panel.noise + EFFECT * (panel.x[:, 1] - panel.x[:, 2]))[0]


def with_placebos(rng, data, group, correlation, count=30):
    """Add made-up columns, which are serially correlated within the groups."""
    codes, place = pd.factorize(data[group])[0], data.groupby(group).cumcount().to_numpy()
    series = autoregressive(rng, (codes.max() + 1, place.max() + 1, count), correlation)
    return data.join(pd.DataFrame(series[codes, place], data.index).add_prefix("placebo"))
