"""Crossed factors: the free-form factor, and the estimate of what the rest gets wrong."""

import re

import numpy as np
import pandas as pd
import pytest
from algorithms import assert_computed_differently, forced
from helpers import dummies, last_state, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from glmmvb import datasets, families, updaters

SIX_CITIES = "wheeze ~ age + smoke + (1 | id)"
CROSSED = "y ~ x + (1 | g) + (1 | h)"


def crossed(seed=0, people=150, rows=3, items=20, deviations=(1.5, 1.0), family=None):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(people), rows)
    data = pd.DataFrame(
        {"g": g, "h": rng.permutation(len(g)) % items, "x": rng.normal(size=len(g))}
    )
    eta = data.x - 0.5 + deviations[0] * rng.normal(size=people)[g]
    eta += deviations[1] * rng.normal(size=items)[data.h]
    family = family or families.Binomial()
    return data.assign(y=family.sample(rng, family.mean(eta.to_numpy()), np.ones(len(g)), 0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize("levels", [8, 60, 600, "nested"])
def test_an_idle_factor_changes_nothing(levels):
    """With 600 levels it has the smallest groups, and yet must not be the one that is freed."""
    data = datasets.load_six_cities().query("id % 2 == 0")
    rng = np.random.default_rng(1)
    idle = data.id % 25 if levels == "nested" else rng.integers(levels, size=len(data))
    alone = model(data, SIX_CITIES, "binomial").fit(penalized=False)
    both = model(data.assign(h=idle), SIX_CITIES + " + (1 | h)", "binomial").fit(penalized=False)
    assert both.llf > alone.llf - 0.01
    assert both.cov_re.iloc[0, 0] == pytest.approx(alone.cov_re.iloc[0, 0], rel=0.1)


@pytest.mark.slow
@misfit_ignored
def test_the_hybrid_is_close_below_the_exact_likelihood():
    """Three items are few enough for a grid over all their effects."""
    data = crossed(people=80, items=3, deviations=(2.5, 1.0), seed=3)
    built = model(data, CROSSED, "binomial")
    results = built.fit(penalized=False)
    person, item = (term.cov.iloc[0, 0] ** 0.5 for term in results.random_terms.values())
    own, grid = np.linspace(-6, 6, 41), np.linspace(-4.5, 4.5, 31)
    items = np.stack(np.meshgrid(grid, grid, grid)).reshape(3, -1)
    eta = (built.exog @ results.params)[:, None, None] + item * grid[:, None] + person * own
    rows = special.log_expit((2 * data.y.to_numpy()[:, None, None] - 1) * eta)
    where, total = np.searchsorted(grid, items), special.log_softmax(-(items**2).sum(axis=0) / 2)
    for _, part in data.groupby("g"):
        joint = sum(rows[i][where[h]] for i, h in part.h.items())
        total += special.logsumexp(joint + special.log_softmax(-(own**2) / 2), axis=1)
    assert 0 < special.logsumexp(total) - results.llf < 0.03
    with pytest.warns(EstimationWarning, match="approximate"):
        normal = built.fit(penalized=False, updaters=[updaters.GaussianEffects()])
    assert normal.llf < results.llf - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula"),
    [
        (families.Binomial(), CROSSED),
        (families.NegativeBinomial(), "y ~ x + (1 + x | h) + (1 | g)"),
    ],
    ids=["logit", "negativebinomial"],
)
@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_the_hybrids_derivatives_are_those_of_its_bound(family, formula):
    updater = updaters.HybridEffects(nodes=21)
    state = last_state(
        model(crossed(family=family), formula, family), updaters=[updater], penalized=False
    )
    assert not state.integral.normal
    origin = state.integral.origin(state.active) + 0.05

    def at(parameters):
        point = state.problem.moved(state.point, parameters[2:])
        moved = state.replace(
            coefficients=parameters[:2],
            precision=updaters.Precision(point.roots),
            dispersion=updaters.Dispersion(point.density.dispersion),
        )
        return updater.update(moved).integral

    quadratic = at(origin).quadratic(state.active)
    pairs = [(at(origin + step), at(origin - step)) for step in 1e-3 * np.eye(len(origin))]
    slopes = [(up.bound - down.bound) / 2e-3 for up, down in pairs]
    assert_allclose(quadratic.gradient, slopes, atol=2e-3)
    gradients = [[end.quadratic(state.active).gradient for end in pair] for pair in pairs]
    information = np.array([(down - up) / 2e-3 for up, down in gradients])
    errors = (np.sqrt(np.linalg.inv(m).diagonal()) for m in (quadratic.information, information))
    assert_allclose(*errors, rtol=0.02)


@misfit_ignored
def test_the_hybrids_moments_agree_with_nested_quadrature():
    data = crossed(people=300).assign(h=lambda d: d.g // 30)
    built = model(
        data.assign(y=data.y.where(data.h % 3 > 0, data.y * (data.x > 0))), CROSSED, "binomial"
    )
    exact, hybrid = (
        last_state(built, penalized=False, updaters=[updater])
        for updater in (updaters.QuadratureEffects(), updaters.HybridEffects())
    )
    assert_allclose(hybrid.effects.mean[0], exact.effects.mean[0], atol=0.02)
    assert_allclose(hybrid.effects.cov[0], exact.effects.cov[0], rtol=0.02)
    assert_allclose(hybrid.predictor()[1], exact.predictor()[1], rtol=0.02)
    assert_allclose(hybrid.score, exact.score, atol=3e-3)


def test_large_groups_stay_gaussian():
    data = crossed(people=8, rows=400, items=5, deviations=(0.5, 0.5))
    assert (
        model(data, CROSSED, "binomial").fit().posterior.effects.label == "Gaussian (approximate)"
    )


def stated(warning, pattern):
    return float(re.search(pattern, str(warning[0].message))[1])


def test_the_stated_error_of_a_gaussian_q_is_about_the_true_one():
    built = model(datasets.load_six_cities(), SIX_CITIES, "binomial")
    with pytest.warns(EstimationWarning, match="approximate") as warning:
        normal = built.fit(penalized=False, updaters=[updaters.GaussianEffects()])
    exact = built.fit(penalized=False)
    ratio = exact.cov_re.iloc[0, 0] / normal.cov_re.iloc[0, 0]
    assert stated(warning, r"(\d+)%") == pytest.approx(100 * (ratio - 1), rel=0.25)
    shift = ((exact.params - normal.params) / normal.bse).abs().max()
    assert stated(warning, r"by ([\d.]+) standard") == pytest.approx(shift, rel=0.25)
    assert "may have moved" in " ".join(str(normal.summary()).split())


def test_a_second_factor_with_small_groups_warns():
    data = crossed(people=250, items=250, deviations=(3.0, 3.0))
    with pytest.warns(EstimationWarning, match="q.b. is approximate"):
        model(data, CROSSED, "binomial").fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_the_error_with_many_effects_is_found_by_sampling():
    data = crossed(people=400, rows=6, deviations=(3.0, 0.0))
    data["y"] = data.y.where((data.g % 3 > 0) | (data.x > 0.5), 0)
    built, found = model(data, "y ~ x + (1 + x || g)", "binomial"), []
    for algorithm in ("ELBO gap on a fine grid", "ELBO gap by sampling"):
        with forced(algorithm), pytest.warns(EstimationWarning) as caught:
            built.fit(penalized=False, updaters=[updaters.GaussianEffects()])
        found.append(stated([w for w in caught if "approx" in str(w.message)], r"by ([\d.]+) st"))
    assert found[1] == pytest.approx(found[0], abs=0.11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [families.Gaussian(), families.Poisson()], ids=["normal", "counts"]
)
def test_independent_levels_cost_little_in_a_well_connected_design(family):
    data = crossed(people=200, rows=10, items=100, deviations=(0.7, 0.5), family=family)
    built = model(data, CROSSED, family)
    exact = built.fit()
    with forced("partial factorization"):
        results, again = built.fit(), built.fit()
    assert exact.llf - 3 < results.llf < exact.llf and "lower bound" in str(results.summary())
    assert_allclose(results.params, exact.params, atol=2e-3)
    assert_allclose(results.bse, exact.bse, rtol=0.02)
    for name, term in exact.random_terms.items():
        assert_allclose(results.random_terms[name].cov, term.cov, rtol=0.03)
    assert_allclose(*(r.get_prediction().se_mean for r in (results, exact)), rtol=0.1)
    assert results.params.equals(again.params)


def test_independent_levels_warn_in_a_poorly_connected_design():
    """Items come in pairs that share all their people, so that each says much about the other."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    data = pd.DataFrame({"g": g, "h": g // 4 * 2 + np.arange(1600) % 2, "x": rng.normal(size=1600)})
    data["y"] = 3 * rng.normal(size=400)[g] + rng.normal(size=200)[data.h] + rng.normal(size=1600)
    with (
        forced("partial factorization"),
        pytest.warns(EstimationWarning, match="variance of 'Intercept' in 'h'"),
    ):
        model(data, CROSSED, "gaussian").fit()


@pytest.mark.parametrize("bar", ["|", "||"])
@forced("average information")
def test_the_average_information_matches_its_dense_formula(bar):
    data = crossed(people=20, rows=6, items=5, family=families.Gaussian())
    data["y"] += data.x * np.sin(data.g)
    state = last_state(model(data, f"y ~ x + (1 + x {bar} g) + (1 | h)", "gaussian"))
    problem, nuisance = state.problem, state.nuisance + 0.1
    same = [dummies(codes) @ dummies(codes).T for codes in state.groups]

    def cov(values):
        parts = zip(same, state.exog_re, problem.unpack_roots(values))
        return np.exp(values[-1]) * np.eye(120) + sum(s * (z @ r @ r.T @ z.T) for s, z, r in parts)

    roots, scale = problem.unpack_roots(nuisance), updaters.Dispersion(np.exp(nuisance[-1]))
    state = state.replace(precision=updaters.Precision(roots), dispersion=scale)
    found = updaters.GaussianEffects().update(state).integral.information(state.active)
    inverse, steps = np.linalg.inv(cov(nuisance)), 1e-4 * np.eye(len(nuisance))
    score = inverse @ (state.y - state.fixed_predictor)
    pulls = np.array([(cov(nuisance + s) - cov(nuisance - s)) @ score / 2e-4 for s in steps])
    assert_allclose(found[2:, :2], pulls @ inverse @ state.exog([0, 1]), atol=1e-5)
    in_cov, expected = (np.outer(score, score) - inverse) / 2, pulls @ inverse @ pulls.T / 2
    for i, j in np.ndindex(len(steps) - 1, len(steps) - 1):
        a, b = 1e3 * steps[i], 1e3 * steps[j]
        bend = cov(nuisance + a + b) - cov(nuisance + a) - cov(nuisance + b) + cov(nuisance)
        expected[i, j] -= (in_cov * bend).sum() / 0.1**2
    assert_allclose(found[2:, 2:], expected, rtol=1e-5, atol=1e-5)


def test_standard_errors_of_other_families_do_not_use_the_average_information():
    built = model(crossed(rows=4, deviations=(2.0, 0.5)), CROSSED, "binomial")
    observed = built.fit()
    with forced("average information"):
        steered = built.fit()
    assert_computed_differently(steered.params, observed.params)
    assert_allclose(steered.params, observed.params, atol=1e-3)
    assert_allclose(steered.bse, observed.bse, rtol=3e-3)


def test_the_likelihood_after_another_q_is_taken_on_a_checked_grid():
    built, seen = model(crossed(deviations=(3.0, 1.0)), CROSSED, "binomial"), []
    with pytest.warns(ConvergenceWarning):
        results = built.fit(
            method="paper", maxiter=25, callback=lambda info: seen.append(info["state"])
        )
    state, fine = seen[-1], updaters.HybridEffects(35)
    state = state.replace(effects=fine.update(state))
    state = state.replace(effects=fine.refine(state))
    assert results.llf == pytest.approx(fine.update(state).bound, abs=1e-3)
