"""Every method obeys a user's updater, or refuses and says why."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from documented import (
    Bonferroni,
    CompoundSymmetry,
    Coordinates,
    EvenGrid,
    KnownCovariance,
    ScaleAtLeast,
)
from helpers import assert_is_maximum, last_state, misfit_ignored, model
from numpy.testing import assert_allclose
from plugins_0_1 import MomentPrecision
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import datasets, updaters

pytestmark = misfit_ignored
DATA = datasets.simulate([0.6, -0.5, 0, 0], n_groups=60, seed=1)
FORMULA = "y ~ x1 + x2 + x3 + x4 + (1 | group)"


def fit(*own, formula=FORMULA, data=DATA, **settings):
    return model(data, formula, "gaussian").fit(updaters=own, **settings)


def words(results):
    return " ".join(str(results.summary()).split())


class Undeclared(updaters.PrecisionUpdater):
    def update(self, state):
        return state.precision_from([[[5.0]]])


class KnownScale(updaters.DispersionUpdater):
    def update(self, state):
        return updaters.Dispersion(2.0, n_params=0)


class WithShrinkage(updaters.ShrinkageUpdater):
    """The default, but with this E[λ] for one term."""

    def __init__(self, term, value):
        self.term, self.value = term, value

    def update(self, state):
        mean = updaters.GammaShrinkage().update(state).mean.copy()
        mean[self.term] = self.value
        return updaters.Shrinkage(mean)


class NotNegative(updaters.CoefficientUpdater):
    def update(self, state):
        beta = Coordinates().update(state)
        return np.append(beta[0], beta[1:].clip(0))


# Counting parameters


@pytest.mark.parametrize(
    ("own", "count"),
    [([], 7), ([KnownCovariance([[5.0]])], 6), ([KnownScale()], 6), ([MomentPrecision()], 7)],
)
def test_aic_counts_what_the_updaters_declare(own, count):
    results = fit(*own, penalized=False)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * count)
    assert "n_params" not in words(results)
    assert pickle.loads(pickle.dumps(results)).aic == results.aic


def test_known_variances_give_the_errors_of_generalized_least_squares():
    results = fit(KnownCovariance([[5.0]]), KnownScale(), penalized=False)
    x, same = results.model.exog, np.equal.outer(*[DATA.group.to_numpy()] * 2)
    cov = np.linalg.inv(x.T @ np.linalg.solve(5 * same + 2 * np.eye(len(x)), x))
    assert_allclose(results.cov_params(), cov, rtol=1e-7, atol=1e-12)


def test_the_errors_of_counts_take_a_known_variance_as_known():
    data = datasets.simulate([0.5], family="poisson", group_size=2, intercept=-1, seed=0)
    built = model(data, "y ~ x1 + (1 | group)")
    free = built.fit(penalized=False)
    held = built.fit(penalized=False, updaters=[KnownCovariance(free.cov_re)])
    assert_allclose(held.params, free.params, atol=1e-3)
    assert held.bse["Intercept"] < 0.9 * free.bse["Intercept"]


def test_a_test_of_a_known_variance_has_one_degree_of_freedom():
    free, held = (fit(*own, penalized=False) for own in ([], [KnownCovariance([[1.5]])]))
    statistic = 2 * (free.llf - held.llf)
    assert free.compare_lr_test(held) == pytest.approx((statistic, stats.chi2.sf(statistic, 1), 1))


def test_an_undeclared_restriction_is_named_and_gives_no_test():
    free, held = fit(penalized=False), fit(Undeclared(), penalized=False)
    assert "declares no n_params" in words(held)
    with pytest.raises(ValueError, match="updater of q.Q. restricts a fit"):
        free.compare_lr_test(pickle.loads(pickle.dumps(held)))
    # Under the same restriction the unknown count cancels.
    smaller = fit(Undeclared(), formula="y ~ x1 + x2 + (1 | group)", penalized=False)
    assert held.compare_lr_test(smaller).df == 2


def test_the_nesting_in_a_restricted_model_is_left_to_the_user():
    larger = fit(KnownCovariance([[1.0]]), penalized=False)
    smaller = fit(KnownCovariance([[2.0]]), formula="y ~ x1 + (1 | group)", penalized=False)
    with pytest.warns(UserWarning, match="cannot be checked"):
        larger.compare_lr_test(smaller)


@pytest.mark.parametrize("count", [-1, 2, 0.5])
def test_a_count_that_cannot_be_is_refused(count):
    class Wrong(updaters.NewtonPrecision):
        def update(self, state):
            return replace(super().update(state), n_params=count)

    with pytest.raises(ValueError, match="n_params is a whole number from 0 to 1"):
        fit(Wrong())


# A restricted covariance


@pytest.fixture(scope="module")
def tasks():
    data, rng = (
        datasets.simulate([0.5], n_groups=30, group_size=9, seed=1),
        np.random.default_rng(2),
    )
    data["task"] = np.resize(["a", "b", "c"], len(data))
    data["y"] += (rng.normal(size=(30, 3)) * [0.3, 1, 2])[data.group, data.index % 3]
    return model(data, "y ~ x1 + (0 + task | group)", "gaussian")


def test_an_em_step_reaches_the_maximum_under_compound_symmetry(tasks):
    results = tasks.fit(penalized=False, updaters=[CompoundSymmetry()])
    same_task = np.equal.outer(*[np.arange(9) % 3] * 2)

    def exact(point):
        total = np.where(same_task, point[2], point[3]) + point[4] * np.eye(9)
        residuals = (tasks.endog - tasks.exog @ point[:2]).reshape(-1, 9)
        return stats.multivariate_normal.logpdf(residuals, cov=total).sum()

    point = [*results.params, *results.cov_re.iloc[0, :2], results.scale]
    assert_is_maximum(exact, point)
    assert results.aic == pytest.approx(-2 * exact(np.array(point)) + 2 * 5)
    assert tasks.fit(penalized=False).compare_lr_test(results).df == 4


def test_projecting_the_default_step_warns(tasks):
    class Projected(updaters.NewtonPrecision):
        def update(self, state):
            (cov,) = state.replace(precision=super().update(state)).covariances
            own = np.eye(3, dtype=bool)
            return state.precision_from([np.where(own, cov[own].mean(), cov[~own].mean())], 2)

    with pytest.warns(EstimationWarning, match="stops short of the maximum"):
        projected = tasks.fit(penalized=False, updaters=[Projected()])
    assert projected.llf < tasks.fit(penalized=False, updaters=[CompoundSymmetry()]).llf - 0.01


def test_the_layout_of_the_effects_is_as_documented():
    data = DATA.assign(site=np.arange(len(DATA)) % 7, x1=3 * DATA.x1 + 1)
    data["y"] += np.sin(data.group) * data.x1 + np.cos(data.site)
    built = model(data, "y ~ x1 + (1 | site) + (1 + x1 | group)", "gaussian")
    results, state = (
        built.fit(penalized=False, reml=False),
        last_state(built, penalized=False, reml=False),
    )
    parts = zip(state.exog_re, state.effects.mean, state.groups)
    random = sum(np.einsum("nu,nu->n", z, mean[levels]) for z, mean, levels in parts)
    assert_allclose(state.fixed_predictor + random, results.fittedvalues, atol=1e-4)
    # At the maximum, EM stays where it is.
    for moments, term in zip(state.second_moments, results.random_terms.values(), strict=True):
        assert_allclose(moments, term.cov, rtol=1e-3)


# Intervals of the variances


@pytest.mark.parametrize(
    ("own", "symbol"),
    [
        (Undeclared(), "Q"),
        (KnownScale(), "φ"),
        (ScaleAtLeast(2.0), "φ"),
        (ScaleAtLeast(0.98 * fit().scale), "φ"),  # it binds inside the interval alone
    ],
)
def test_intervals_refuse_a_restriction(own, symbol):
    with pytest.raises(ValueError, match=f"updater of q.{symbol}. restricts"):
        fit(own).variance_intervals()


@pytest.mark.slow
@pytest.mark.parametrize(
    "own", [ScaleAtLeast(0.1), MomentPrecision(), Coordinates(), EvenGrid(), WithShrinkage(3, 1e9)]
)
def test_intervals_under_an_updater_that_restricts_no_variance(own):
    ends = ["ci_lower", "ci_upper"]
    results = fit(own)
    expected = fit(reml=results.reml).variance_intervals()[ends]
    assert_allclose(results.variance_intervals()[ends], expected, rtol=5e-3)


# The choice of terms


def test_a_banned_term_stays_out():
    results = fit(WithShrinkage(1, 1e9))
    average, boot = results.average(), results.bootstrap(4, seed=0)
    assert results.selected == results.refit().selected == ["x1"]
    assert average.inclusion["x2"] == average.params["x2"] == 0 and average.inclusion["x1"] > 0.99
    assert boot.selection_frequency["x2"] == 0
    new = results.model.data.frame.assign(group=-1)
    predict = results.average(new_groups=True).predict
    assert_allclose(predict(new.assign(x2=new.x2.to_numpy()[::-1])), predict(new))
    debiased = results.debias()
    assert list(debiased.term_tests.index) == ["x1", "x3", "x4"] and "bans 'x2'" in words(debiased)
    assert debiased.controls["x1"] == ["Intercept", "x3", "x4"]
    with pytest.raises(ValueError, match="updater of q.λ. bans 'x2'"):
        results.debias("x2")


def test_an_unpenalized_term_stays_in():
    results = fit(WithShrinkage(2, 0.0))
    assert "x3" in results.selected and results.average().inclusion["x3"] == 1


def test_the_average_follows_a_threshold_of_the_users_own():
    def log_odds(results):
        return np.log(1 / (1 / results.average().inclusion["x3"] - 1))

    strict, lenient = (fit(Bonferroni(alpha)) for alpha in (0.001, 0.1))
    shift = (stats.norm.isf(0.001 / 8) ** 2 - stats.norm.isf(0.1 / 8) ** 2) / 2
    assert log_odds(lenient) - log_odds(strict) == pytest.approx(shift, abs=0.5)


def test_a_restriction_of_the_coefficients_is_refused_where_it_cannot_be_kept():
    results = fit(NotNegative(), penalized=False)
    assert results.params["x2"] == 0
    smaller = fit(formula="y ~ x1 + (1 | group)", penalized=False)
    for call in (results.average, results.variance_intervals):
        with pytest.raises(ValueError, match="updater of q.β. restricts"):
            call()
    with pytest.raises(ValueError, match="updater of q.β. does not maximize"):
        results.compare_lr_test(smaller)


def test_the_average_accepts_another_way_to_the_same_coefficients():
    assert_allclose(fit(Coordinates()).average().params, fit().average().params, atol=0.01)


def test_a_refit_of_the_articles_method_keeps_the_users_updater():
    results = fit(KnownCovariance([[5.0]]), method="paper")
    assert_allclose(results.refit().cov_re, 5)


def test_the_selection_of_slopes_obeys_or_refuses():
    data = DATA.assign(y=DATA.y + 0.7 * np.sin(DATA.group) * DATA.x1 * 2**0.5)
    built = model(data, "y ~ x1 + x2 + (1 + x1 || group)", "gaussian", select_random=True)

    def statistic(*own):
        return built.fit(robust=False, updaters=own).evidence["statistic"].iloc[-1]

    # Under a large known scale, the slopes look like noise.
    assert statistic(ScaleAtLeast(5.0)) < 1 and statistic() > 15
    with pytest.raises(ValueError, match="updater of q.Q. restricts it"):
        built.fit(updaters=[Undeclared()])
