"""Short ways to fit, and independent likelihoods to compare with."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from glmmvb import BayesAdaptiveLassoGLMM, families

FORMULA = "y ~ x1 + x2 + x3 + f + (1 | group)"
SKIN = "y ~ age + skin + gender + exposure + treatment + year + (1 | id)"
# A filter for tests of something else, whose model is real or leaves out an effect.
MISFIT = "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
misfit_ignored = pytest.mark.filterwarnings(MISFIT)
FAMILIES = [
    families.Gaussian(),
    families.Poisson(),
    families.Gamma(),
    families.NegativeBinomial(),
    *(families.Binomial(link) for link in ("logit", "probit", "cloglog")),
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{f.name}-{f.link}")


def reference_fits(part):
    """The fits of other programs in tests/reference, by name."""
    path = Path(__file__).parent / "reference" / f"{part}.json"
    return {case["name"]: case for case in json.loads(path.read_text(encoding="utf8"))}


def model(data, formula=FORMULA, family="poisson", **settings):
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, eval_env=1, **settings)


def fit(data, formula=FORMULA, family="poisson", **settings):
    built = BayesAdaptiveLassoGLMM.from_formula(
        formula, data, family=family, eval_env=1, **settings
    )
    return built.fit()


def assert_same(first, second, tol=1e-5):
    assert list(first.params.index) == list(second.params.index)
    assert_allclose(first.params, second.params, rtol=tol, atol=tol / 10)
    assert_allclose(first.bse, second.bse, rtol=10 * tol)
    assert_allclose(first.cov_re, second.cov_re, rtol=10 * tol)


def log_pdf(family, y, eta, dispersion=1.0):
    """SciPy's densities, by the names of our families and links."""
    return {
        "gaussian": lambda: stats.norm.logpdf(y, eta, np.sqrt(dispersion)),
        "poisson": lambda: stats.poisson.logpmf(y, np.exp(eta)),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * np.exp(eta)),
        "negativebinomial": lambda: stats.nbinom.logpmf(
            y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta))
        ),
        "logit": lambda: stats.bernoulli.logpmf(y, special.expit(eta)),
        "probit": lambda: stats.bernoulli.logpmf(y, stats.norm.cdf(eta)),
        "cloglog": lambda: stats.bernoulli.logpmf(y, stats.gumbel_l.cdf(eta)),
    }[family.link if family.name == "binomial" else family.name]()


def integrate(family, y, fixed, groups, sd, dispersion=1.0):
    """The random-intercept likelihood, and each posterior mean and sd, on a plain fine grid."""
    grid = np.linspace(-8, 8, 641)
    rows = log_pdf(
        family, np.asarray(y)[:, None], np.asarray(fixed)[:, None] + sd * grid, dispersion
    )
    total = np.zeros((max(groups) + 1, len(grid)))
    np.add.at(total, np.asarray(groups), rows)
    total += stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])
    mass = special.softmax(total, axis=1)
    mean = mass @ grid
    return special.logsumexp(total, axis=1).sum(), sd * mean, sd * np.sqrt(mass @ grid**2 - mean**2)


def dummies(codes):
    return np.eye(max(codes) + 1)[np.asarray(codes)]


def on_a_grid(log_rows, groups, sd):
    """The random-intercept likelihood; `log_rows` gives rows by points for a row of effects."""
    grid = np.linspace(-8, 8, 321)
    total = dummies(groups).T @ log_rows(sd * grid)
    return special.logsumexp(total + stats.norm.logpdf(grid) + np.log(0.05), axis=1).sum()


def assert_is_maximum(log_likelihood, point):
    """Check that a Newton step from the point is under 0.01 standard errors; return those."""
    point = np.asarray(point, dtype=float)
    cov = np.linalg.inv(-approx_hess(point, log_likelihood))
    gradient = approx_fprime(point, log_likelihood, centered=True)
    assert 0 <= gradient @ cov @ gradient < 1e-4
    return cov


def last_state(built, **settings):
    seen = []
    built.fit(callback=lambda info: seen.append(info["state"]), **settings)
    return seen[-1]
