"""Small panels, and their covariances as dense matrices."""

import numpy as np
import pandas as pd
from helpers import dummies, model
from scipy import stats


def panel(groups=16, times=5, rho=0.6, seed=0, uneven=False, kept=0.85):
    """Some rows are missing and the rest are shuffled. The noise is in the column e."""
    rng, n = np.random.default_rng(seed), groups * times
    g = np.arange(n) // times
    t = rng.exponential(size=(groups, times)).cumsum(axis=1) if uneven else np.arange(n) % times
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data = data.assign(g=g, t=np.ravel(t), top=g // 2, h=rng.integers(4, size=n))
    lags = np.abs(np.subtract.outer(*[data.t.to_numpy().reshape(groups, times)[0]] * 2))
    data["e"] = (rng.normal(size=(groups, times)) @ np.linalg.cholesky(rho**lags).T).ravel()
    effects = rng.normal(size=groups)[data.top] + np.sin(2 * data.h)
    data = data.assign(y=1 + 0.8 * data.x1 + data.e, effects=effects, noise=rng.normal(size=n))
    return data.sample(frac=kept, random_state=seed).reset_index(drop=True)


def build(data, residual=None, added="", family="gaussian", **settings):
    return model(data, "y ~ x1 + x2" + added, family, residual=residual, **settings)


def same(first, second=None):
    return np.equal.outer(np.asarray(first), np.asarray(first if second is None else second))


def step_of(data):
    gaps = np.sort(data.sort_values("t").groupby("g").t.diff().dropna())
    return gaps[(len(gaps) - 1) // 2]


def serial_matrix(kind, values, data, step=1):
    """From the numbers of `serial_params`: correlations, or for "us" covariances."""
    t = data.t.to_numpy()
    if kind == "ar1":
        within = values[0] ** (np.abs(np.subtract.outer(t, t)) / step)
    elif kind == "cs":
        within = np.where(same(t), 1, values[0])
    else:
        size = t.max() + 1
        matrix = np.zeros((size, size))
        matrix[np.tril_indices(size, -1)] = values[size:]
        deviations = np.sqrt(values[:size])
        matrix = (matrix + matrix.T + np.eye(size)) * np.outer(deviations, deviations)
        within = dummies(t) @ matrix @ dummies(t).T
    return within * same(data.g)


def error_covariance(kind, results, data, step=1):
    matrix = serial_matrix(kind, results.serial_params.to_numpy(), data, step)
    return matrix if kind == "us" else results.scale * matrix


def exog_of(data):
    return np.column_stack([np.ones(len(data)), data.x1, data.x2])


def profile(cov, exog, y, reml):
    """The log-likelihood at the best coefficients, those, and their covariance."""
    inverse = np.linalg.inv(cov)
    information = exog.T @ inverse @ exog
    beta = np.linalg.solve(information, exog.T @ inverse @ y)
    residuals = np.asarray(y) - exog @ beta
    value = stats.norm.logpdf(0) * len(y) - np.linalg.slogdet(cov)[1] / 2
    value -= residuals @ inverse @ residuals / 2
    value -= reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    return value, beta, np.linalg.inv(information)
