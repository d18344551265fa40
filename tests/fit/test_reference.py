"""Real data against lme4, glmmTMB and the article."""

import numpy as np
import pandas as pd
import pytest
from helpers import SKIN, assert_same, fit, integrate, misfit_ignored, model, reference_fits
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from glmmvb import datasets, families, updaters

CASES = reference_fits("fits")
SLOPE = "wheeze ~ age + smoke + (1 + age | id)"


def build(case, table):
    family = families.Binomial(case["link"]) if case["family"] == "binomial" else case["family"]
    return model(table(case["file"]), case["formula"], family)


@pytest.mark.parametrize("name", CASES)
@misfit_ignored
def test_unpenalized_fit(name, public_table):
    case = CASES[name]
    results = build(case, public_table).fit(penalized=False, reml=False)
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    assert results.converged and set(results.params.index) == set(params.index)
    assert ((results.params - params) / bse).abs().max() < (0.01 if case["exact"] else 0.3)
    assert (results.bse / bse - 1).abs().max() < (0.005 if case["exact"] else 0.03)
    for factor, cov in case["cov_re"].items():
        ours = results.random_terms[factor].cov
        assert list(ours) == case["re_names"][factor]
        share = 0.005 if case["exact"] else 0.2
        assert_allclose(ours, cov, rtol=0, atol=share * np.max(cov))
    assert results.scale == pytest.approx(case.get("scale", 1), rel=1e-3)
    if case["exact"]:
        assert results.llf == pytest.approx(case["loglik"], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@misfit_ignored
def test_objective_rises(name, public_table):
    results = build(CASES[name], public_table).fit()
    history = results.history
    assert results.converged
    assert history["objective"].diff()[~history["reentry"]].fillna(0).min() > -2e-3


@pytest.mark.slow
def test_negative_binomial_beats_laplace(public_table, skin):
    case = CASES["skin_cancer_nb"]
    results = build(case, public_table).fit(penalized=False)
    groups = pd.factorize(skin["id"])[0]

    def exact(params, variance, theta):
        fixed = results.model.exog @ params[results.params.index].to_numpy()
        family = results.model.family
        return integrate(family, skin["y"], fixed, groups, np.sqrt(variance), 1 / theta)[0]

    ours = exact(results.params, results.cov_re.iloc[0, 0], results.theta)
    assert ours == pytest.approx(results.llf, abs=0.01)
    assert ours > exact(pd.Series(case["params"]), case["cov_re"]["id"][0][0], case["theta"]) + 0.1


def test_skin_cancer_selection(skin):
    results = fit(skin, SKIN)
    assert results.selected == ["age", "skin", "gender", "exposure"]
    assert 1.1 < results.cov_re.iloc[0, 0] < 1.4


@pytest.mark.slow
def test_six_cities_selection():
    results = fit(datasets.load_six_cities(), SLOPE, "binomial")
    assert results.selected == []
    assert results.params["Intercept"] == pytest.approx(-3, abs=0.15)


def test_shipped_table_is_the_published_data(public_table):
    theirs = public_table("six_cities.csv").rename(columns={"resp": "wheeze"})
    formula = "wheeze ~ age * smoke + (1 | id)"
    fits = [
        model(d, formula, "binomial").fit(penalized=False)
        for d in (theirs, datasets.load_six_cities())
    ]
    assert_same(*fits)


def test_paper_drifts_on_skin_cancer(skin):
    with pytest.warns(ConvergenceWarning, match="drifts"):
        results = model(skin, SKIN).fit(method="paper")
    assert not results.converged and "drifts" in str(results.summary())


@pytest.mark.slow
def test_paper_drifts_on_six_cities():
    with pytest.warns(ConvergenceWarning, match="drifts"):
        results = model(datasets.load_six_cities(), SLOPE, "binomial").fit(
            method="paper", maxiter=150
        )
    assert not results.converged and results.cov_re.iloc[0, 0] > 35


def test_gaussian_effects_maximize_the_bound():
    """Against a general optimizer over one mean and one deviation for each of the 32 patterns."""
    data = datasets.load_six_cities()
    cells = data.groupby("id").agg(smoke=("smoke", "first"), y=("wheeze", tuple)).value_counts()
    smoke, y = (np.array(part) for part in zip(*cells.index))
    points, weights = special.roots_hermitenorm(30)

    def loss(p):
        mean, sd = p[4:36], np.exp(p[36:])
        eta = p[0] + p[1] * np.arange(-2, 2) + (p[2] * smoke + mean)[:, None]
        softplus = np.logaddexp(0, eta[:, :, None] + sd[:, None, None] * points) @ weights
        divergence = (mean**2 + sd**2) / (2 * p[3] ** 2) - np.log(sd / abs(p[3])) - 0.5
        return cells.to_numpy() @ ((softplus / weights.sum() - y * eta).sum(axis=1) + divergence)

    best = optimize.minimize(loss, np.r_[0, 0, 0, 1, np.zeros(64)])
    built = model(data, "wheeze ~ age + smoke + (1 | id)", "binomial")
    with pytest.warns(EstimationWarning, match="approximate"):
        results = built.fit(penalized=False, updaters=[updaters.GaussianEffects()])
    assert_allclose([*results.params, results.llf], [*best.x[:3], -best.fun], atol=1e-3)
    assert results.cov_re.iloc[0, 0] == pytest.approx(best.x[3] ** 2, rel=1e-3)
    assert "lower bound" in str(results.summary())
