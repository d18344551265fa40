"""A user's own updaters, through the public interface alone."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from documented import (
    Bonferroni,
    Coordinates,
    EvenGrid,
    KnownCovariance,
    ScaleAtLeast,
    TaperedShrinkage,
)
from helpers import (
    assert_is_maximum,
    assert_same,
    dummies,
    fit,
    integrate,
    last_state,
    log_pdf,
    misfit_ignored,
    model,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plugins_0_1 import MomentPrecision
from plugins_2 import ZeroInflatedPoisson
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning
from stored_fits import FAMILIES, STRUCTURES, draw

from glmmvb import Priors, datasets, updaters

ALL = "y ~ . + (1 | group)"


def test_tapered_shrinkage_selects_alike_without_the_bias():
    built = model(
        datasets.simulate([0.8, -0.8, 0, 0, 0], family="binomial", seed=1), ALL, "binomial"
    )
    default, tapered = built.fit(), built.fit(updaters=[TaperedShrinkage(0.4)])
    assert tapered.selected == default.selected == ["x1", "x2"]
    assert_allclose(tapered.params, default.refit().params, atol=2e-3)
    assert abs(default.params["x1"]) < abs(tapered.params["x1"]) - 0.03


class Constant(updaters.ShrinkageUpdater):
    def __init__(self, value):
        self.value = value

    def update(self, state):
        return updaters.Shrinkage(np.full(len(state.sizes), self.value))


def test_constant_shrinkage_spans_all_and_nothing(frame):
    free, plain = model(frame).fit(updaters=[Constant(0.0)]), model(frame).fit(penalized=False)
    assert_allclose([*free.params, free.llf], [*plain.params, plain.llf], rtol=1e-3)
    assert_allclose(free.tidy()[1:], plain.debias().tidy(), rtol=1e-3)
    assert model(frame).fit(updaters=[Constant(1e6)]).selected == []


@misfit_ignored
def test_a_held_variance(frame):
    class Known(updaters.PrecisionUpdater):
        def update(self, state):
            return updaters.Precision((np.array([[1e-4]]),))

    with pytest.warns(UserWarning, match="boundary"):
        results = model(frame, "y ~ f + (1 | group)").fit(penalized=False, updaters=[Known()])
    assert_allclose(results.fittedvalues, frame.groupby("f").y.transform("mean"), rtol=1e-4)


@pytest.mark.parametrize(
    "default",
    [
        "ProfiledCoefficients",
        "QuadratureEffects",
        "NewtonPrecision",
        "GammaShrinkage",
        "NewtonDispersion",
        "SparsityShape",
    ],
)
def test_the_default_fit_runs_through_each_updater(frame, default):
    calls = []

    class Counted(getattr(updaters, default)):
        def update(self, state):
            calls.append(state)
            return super().update(state)

    results = model(frame).fit(updaters=[Counted()])
    assert len(calls) >= results.n_iter and results.params.equals(fit(frame).params)


def test_bad_updaters(frame):
    with pytest.raises(TypeError, match="instances"):
        model(frame).fit(updaters=[updaters.GammaShrinkage])
    with pytest.raises(ValueError, match="more than one"):
        model(frame).fit(updaters=[Constant(1.0), Constant(2.0)])

    class Short(updaters.ShrinkageUpdater):
        def update(self, state):
            return updaters.Shrinkage(np.ones(1))

    with pytest.raises(ValueError, match="one for each of the 4 penalized terms"):
        model(frame).fit(updaters=[Short()])


# Wrappers


def wrapped(inner, change=lambda value: value):
    """An updater that shares nothing with `inner` but the abstract class of its factor."""
    base = next(kind for kind in type(inner).__mro__ if updaters.Updater in kind.__bases__)
    return type("Wrapper", (base,), {"update": lambda _, state: change(inner.update(state))})()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "structure", "effects"),
    [
        ("gaussian", "slope", updaters.GaussianEffects),
        ("logit", "intercept", updaters.QuadratureEffects),
        ("negativebinomial", "slope", updaters.QuadratureEffects),
        ("logit", "crossed", updaters.HybridEffects),
        ("poisson", "nested", updaters.QuadratureEffects),
    ],
)
@misfit_ignored
def test_a_wrapper_of_any_default_gives_the_default_fit(family, structure, effects):
    built = model(draw(family), STRUCTURES[structure], FAMILIES[family])
    wrappers = [
        wrapped(updaters.ProfiledCoefficients(), list),
        wrapped(effects(), lambda q: replace(q, label="mine")),
        wrapped(updaters.NewtonPrecision(), copy.deepcopy),
        wrapped(updaters.GammaShrinkage()),
        wrapped(updaters.NewtonDispersion(), lambda q: updaters.Dispersion(q.value)),
        wrapped(updaters.SparsityShape()),
    ]
    default = built.fit()
    for chosen in [*([wrapper] for wrapper in wrappers), wrappers]:
        results = built.fit(updaters=chosen)
        assert results.history.equals(default.history) and results.bse.equals(default.bse)
        assert results.params.equals(default.params) and results.llf == default.llf


def test_a_wrapper_keeps_the_nodes_that_were_asked_for(six_cities):
    results = six_cities.fit(updaters=[wrapped(updaters.QuadratureEffects(nodes=20))])
    assert set(results.history["nodes"]) == {20}


# q(β)


@pytest.fixture(scope="module")
def six_cities():
    return model(datasets.load_six_cities(), "wheeze ~ age + smoke + (1 | id)", "binomial")


def assert_is_the_maximum_likelihood(results):
    """On six cities, by brute force over the 32 kinds of children."""
    cells = datasets.load_six_cities().groupby("id").agg({"smoke": "first", "wheeze": tuple})
    counts, grid = cells.value_counts(), np.linspace(-8, 8, 161)
    smoke, y = (np.array(part) for part in zip(*counts.index))

    def exact(p):
        eta = (p[0] + p[1] * np.arange(-2, 2) + p[2] * smoke[:, None])[..., None] + p[3] * grid
        joint = stats.bernoulli.logpmf(y[..., None], special.expit(eta)).sum(axis=1) - grid**2 / 2
        return counts.to_numpy() @ special.logsumexp(joint, axis=1)

    assert results.converged and "default updaters" not in str(results.summary())
    assert_is_maximum(exact, [*results.params, results.cov_re.iloc[0, 0] ** 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("updater", [Coordinates(), updaters.CoordinateDescent()])
def test_coordinate_descent_under_a_free_form_q(six_cities, updater):
    assert_is_the_maximum_likelihood(six_cities.fit(penalized=False, updaters=[updater]))


def test_a_slow_updater_is_run_to_the_tolerance_of_a_fast_one(six_cities):
    slow, exact = (
        six_cities.fit(penalized=False, **settings)
        for settings in ({"updaters": [Coordinates()]}, {"tol": 1e-7})
    )
    assert ((slow.params - exact.params) / exact.bse).abs().max() < 1e-3


def test_coordinate_descent_selects_as_the_default(frame):
    built = model(frame, select="columns")
    assert_same(built.fit(updaters=[Coordinates()]), built.fit(), tol=1e-3)


@pytest.mark.slow
def test_taking_a_free_form_q_to_be_normal_warns(six_cities):
    class Moments(updaters.CoefficientUpdater):
        def update(self, state):
            _, first, second = state.family.expect(state.y, *state.predictor(), 1.0, 21)
            x = state.exog(range(3))
            return state.coefficients - np.linalg.solve(x.T * second @ x, first @ x)

    with pytest.warns(EstimationWarning, match="if q.b. were normal"):
        six_cities.fit(penalized=False, updaters=[Moments()])
    normal = [updaters.GaussianEffects()]
    with pytest.warns(EstimationWarning, match="q.b. is approximate"):
        fits = [six_cities.fit(penalized=False, updaters=u) for u in ([Moments(), *normal], normal)]
    assert_same(*fits, tol=1e-3)


def test_the_other_factors_answer_to_a_held_coefficient():
    class WithoutLast(updaters.CoefficientUpdater):
        def update(self, state):
            x = state.exog([0, 1])
            step = np.linalg.solve(x.T * state.curvature @ x, state.score @ x)
            return np.append(state.coefficients[:2] + step, 0)

    data = datasets.simulate([0.5, 1.0], n_between=1, seed=0)
    held = model(data, ALL, "gaussian").fit(penalized=False, reml=False, updaters=[WithoutLast()])
    smaller = model(data, "y ~ x1 + (1 | group)", "gaussian").fit(penalized=False, reml=False)
    assert_allclose([held.llf, held.scale], [smaller.llf, smaller.scale], rtol=1e-5)
    assert_allclose(held.cov_re, smaller.cov_re, rtol=1e-4)
    assert "standard errors from where the default" in " ".join(str(held.summary()).split())


def test_the_state_averages_over_the_real_q():
    data = draw("negativebinomial", groups=20).sample(frac=0.7, random_state=0)
    data = data.assign(w=1 + data.index % 2, z=3 + data.index % 3)
    formula = "y ~ x2 + (0 + z | group)"
    state = last_state(model(data, formula, "negativebinomial", freq_weights="w"))
    (z,), (groups,), grid = state.exog_re, state.groups, np.linspace(-8, 8, 801)
    random = z * state.precision.roots[0] * grid

    def rows(fixed, dispersion):
        eta = fixed[:, None] + random
        return state.weights[:, None] * log_pdf(state.family, state.y[:, None], eta, dispersion)

    joint = dummies(groups).T @ rows(state.fixed_predictor, state.dispersion.value)
    mass = special.softmax(joint - grid**2 / 2, axis=1)[groups]
    # q(b) stays as it is when β and φ are replaced.
    moved = state.replace(
        coefficients=state.coefficients + 0.1, dispersion=updaters.Dispersion(0.7)
    )
    down, here, up = (
        (mass * rows(moved.fixed_predictor + step, 0.7)).sum(axis=1) for step in (-1e-3, 0, 1e-3)
    )
    assert_allclose(groups, data.group)
    assert moved.expected_log_likelihood == pytest.approx(here.sum(), abs=5e-3)
    assert_allclose(moved.score, (up - down) / 2e-3, atol=2e-3)
    assert_allclose(moved.curvature, (2 * here - up - down) / 1e-6, atol=2e-3)
    with pytest.raises(TypeError, match="no factor 'beta'"):
        state.replace(beta=0)


# q(b)


@pytest.mark.slow
def test_a_q_on_a_grid_of_the_users_own(six_cities):
    for chosen in ([EvenGrid()], [EvenGrid(), Coordinates(), MomentPrecision()]):
        results = six_cities.fit(penalized=False, updaters=chosen, start_params=[-2, 0, 0])
        assert_is_the_maximum_likelihood(results)
        assert results.posterior.effects.label == "custom"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "structure"),
    [("gamma", "intercept"), ("poisson", "slope"), ("gaussian", "diagonal")],
)
@misfit_ignored
def test_a_q_given_by_its_moments(family, structure):
    """The general step must end where the Newton step does, also from a start that lacks terms."""
    bare = wrapped(updaters.GaussianEffects(), lambda q: updaters.Effects(q.mean, q.cov, q.bound))
    data = draw(family).eval("x1 = x1 - 10")
    built = model(data, STRUCTURES[structure], FAMILIES[family])
    own, direct = (
        built.fit(updaters=[u], start_params=np.zeros(11), reml=False)
        for u in (bare, updaters.GaussianEffects())
    )
    assert own.converged and own.selected == direct.selected
    assert_allclose(own.params, direct.params, atol=1e-3)
    assert_allclose(own.cov_re, direct.cov_re, atol=1e-3)
    assert own.scale == pytest.approx(direct.scale, rel=1e-3)


@pytest.mark.parametrize("in_place", [False, True])
def test_changed_means_take_effect(in_place):
    class Shrunk(updaters.GaussianEffects):
        def update(self, state):
            effects = super().update(state)
            if in_place:
                effects.mean[0][:] *= 0.8
                return effects
            return replace(effects, mean=(0.8 * effects.mean[0],))

    data = datasets.simulate([0.5], n_groups=40, seed=0)
    results = model(data, ALL, "gaussian").fit(penalized=False, updaters=[Shrunk()])
    # The fixed point of the textbook updates, with the means shrunk.
    x, variance, scale = results.model.exog, results.cov_re.iloc[0, 0], results.scale
    spread = 1 / (5 / scale + 1 / variance)
    means = 0.8 * spread / scale * np.bincount(data.group, data.y - x @ results.params)
    rest = data.y - means[data.group]
    assert_allclose(results.params, np.linalg.lstsq(x, rest)[0], atol=1e-4)
    assert variance == pytest.approx(np.mean(means**2) + spread, rel=1e-3)
    assert scale == pytest.approx(np.mean((rest - x @ results.params) ** 2) + spread, rel=1e-3)
    assert results.posterior.effects.label == "custom"
    # The likelihood is still the model's own.
    exact = integrate(
        results.model.family, data.y, x @ results.params, data.group, variance**0.5, scale
    )
    assert results.llf == pytest.approx(exact[0], abs=1e-4)


def test_a_q_that_is_left_as_it_was_is_held(frame):
    """With q(b) fixed, the best variance is the average of E[b²]."""

    class Frozen(updaters.EffectsUpdater):
        def update(self, state):
            return state.effects

    results = model(frame).fit(updaters=[Frozen()], start_params=np.full(6, 0.2))
    term = results.random_terms["group"]
    assert results.converged
    assert term.cov.iloc[0, 0] == pytest.approx(
        (term.mean**2 + term.sd**2).mean().iloc[0], rel=1e-4
    )


def test_a_slow_q_takes_over_from_a_finished_fit():
    data = datasets.simulate([0.3, 0], n_groups=10, group_size=300, seed=0)
    bare = wrapped(updaters.GaussianEffects(), lambda q: updaters.Effects(q.mean, q.cov, q.bound))
    results = model(data, ALL, "gaussian").fit(updaters=[bare], maxiter=2)
    assert_same(results, model(data, ALL, "gaussian").fit(reml=False), tol=1e-3)


def test_the_variance_of_the_predictor_allows_for_dependent_factors():
    data = draw("gaussian", groups=15)
    state = last_state(model(data, "y ~ x1 + (1 | group) + (1 | item)", "gaussian"))
    state = state.replace(effects=updaters.GaussianEffects().update(state))
    z = np.hstack([dummies(g) * cov**0.5 for g, cov in zip(state.groups, state.covariances)])
    cov = np.linalg.inv(np.eye(z.shape[1]) + z.T @ z / state.dispersion.value)
    assert_allclose(state.predictor()[1], np.diag(z @ cov @ z.T))


def test_a_free_form_q_keeps_its_shape_when_its_means_move(six_cities):
    nudged = wrapped(updaters.QuadratureEffects(), lambda q: replace(q, mean=(q.mean[0] + 1e-9,)))
    assert_is_the_maximum_likelihood(six_cities.fit(penalized=False, updaters=[nudged]))


@misfit_ignored
def test_a_q_without_any_effects_gives_the_glm(frame):
    def nothing(q):
        return updaters.Effects((0 * q.mean[0],), (0 * q.cov[0],), 0.0)

    built = model(frame, "y ~ f + (1 | group)")
    with pytest.warns(EstimationWarning, match="variance is zero"):
        results = built.fit(penalized=False, updaters=[wrapped(updaters.ModeEffects(), nothing)])
    assert_allclose(results.fittedvalues, frame.groupby("f").y.transform("mean"), rtol=1e-4)


def test_the_search_does_not_use_the_information_at_a_fixed_q():
    """That would be 20 times too large for these columns, which are constant within groups."""
    data = datasets.simulate([0.5, *[0] * 6], n_groups=40, group_size=20, n_between=6, seed=1)
    bare = wrapped(updaters.GaussianEffects(), lambda q: updaters.Effects(q.mean, q.cov, q.bound))
    results = model(data, ALL, "gaussian").fit(updaters=[bare])
    assert results.selected == ["x1"] and not results.history["reentry"].any()


# q(Q)


@pytest.mark.parametrize("bar", ["|", "||"])
def test_a_known_covariance_gives_generalized_least_squares(bar):
    data, cov = datasets.simulate([0.5], n_groups=30, seed=0), np.diag([0.5, 0.1])
    data["x1"] = 3 * data.x1 + 2
    built = model(data, f"y ~ x1 + (1 + x1 {bar} group)", "gaussian")
    results = built.fit(penalized=False, updaters=[KnownCovariance(cov)])
    assert_allclose(results.cov_re, cov, atol=1e-12)
    shared = np.equal.outer(*[data.group.to_numpy()] * 2) * (built.exog @ cov @ built.exog.T)

    def exact(point):
        total = shared + point[2] * np.eye(len(data))
        return stats.multivariate_normal.logpdf(data.y, built.exog @ point[:2], total)

    assert_is_maximum(exact, [*results.params, results.scale])


@pytest.fixture(scope="module")
def slope_state():
    data = draw("gaussian").eval("x1 = 1e6 * x1")
    return last_state(model(data, "y ~ x1 + (1 + x1 | group) + (1 + x2 || site)", "gaussian"))


@pytest.mark.filterwarnings("ignore:A variance is zero")
@given(st.floats(0, 10), st.floats(0, 10), st.floats(-1, 1))
def test_covariances_read_as_they_were_given(slope_state, first, second, correlation):
    spread = np.array([first, 1e-6 * second])
    given = [np.outer(spread, spread) * [[1, correlation], [correlation, 1]], np.diag(spread)]
    state = slope_state.replace(precision=slope_state.precision_from(given))
    units = np.outer(*[[1, 1e-6]] * 2)
    assert_allclose(state.covariances[0] / units, given[0] / units, atol=1e-9)
    assert_allclose(state.covariances[1], given[1], atol=1e-12)


@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([np.eye(2)], "each of the 2 grouping factors"),
        ([np.eye(3), np.eye(2)], "'group' must be a finite 2 by 2"),
        ([[[1, 2], [2, 1]], np.eye(2)], "positive semidefinite"),
        ([[[1, 0.5], [0, 1]], np.eye(2)], "symmetric"),
        ([np.eye(2), [[1, 0.5], [0.5, 1]]], "'site' correlates effects"),
    ],
)
def test_bad_covariances(slope_state, given, message):
    with pytest.raises(ValueError, match=message):
        slope_state.precision_from(given)


def test_any_square_root_will_do():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    turned = wrapped(updaters.NewtonPrecision(), lambda q: updaters.Precision((q.roots[0] @ turn,)))
    built = model(draw("gaussian"), STRUCTURES["slope"], "gaussian")
    assert_same(built.fit(updaters=[turned]), built.fit(), tol=1e-3)


# q(φ)


def test_a_constraint_on_the_scale():
    data = datasets.simulate([], n_groups=50, seed=0)
    built = model(data, "y ~ 1 + (1 | group)", "gaussian")
    assert_same(built.fit(updaters=[ScaleAtLeast(0.1)]), built.fit(), tol=1e-9)
    bound = built.fit(updaters=[ScaleAtLeast(2.0)])
    between = data.groupby("group").y.mean().var(ddof=0)
    assert (bound.scale, bound.cov_re.iloc[0, 0]) == pytest.approx((2, between - 2 / 5), rel=1e-4)


def test_a_declared_parameter_can_be_held(frame):
    class Known(updaters.DispersionUpdater):
        def __init__(self, **parameters):
            self.parameters = parameters

        def update(self, state):
            return updaters.Dispersion(parameters=self.parameters)

    built = model(frame, family=ZeroInflatedPoisson())
    held = built.fit(penalized=False, updaters=[Known(zero=0.25)])
    assert held.family_params["zero"] == 0.25 and held.converged
    with pytest.raises(ValueError, match="Known.update must return.*declares: 'zero'"):
        built.fit(updaters=[Known()])
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        built.fit(updaters=[Known(zero=1.5)])


# q(r)


@pytest.mark.parametrize("margin", [0.97, 1.03])
def test_a_threshold_of_the_users_own(margin):
    """With known variances, a term stays if its z passes the threshold, at a root of a parabola."""
    threshold, data = stats.norm.isf(0.001 / 2), datasets.simulate([0.0], seed=0)
    known = [KnownCovariance(1.0), ScaleAtLeast(2.0)]
    x, groups = np.c_[np.ones(len(data)), data.x1], dummies(data.group)
    weighted = np.linalg.solve(groups @ groups.T + 2 * np.eye(len(data)), x).T
    cov = np.linalg.inv(weighted @ x)
    error = cov[1, 1] ** 0.5
    data["y"] += (margin * threshold * error - (cov @ weighted @ data.y.to_numpy())[1]) * data.x1
    results = model(data, ALL, "gaussian").fit(updaters=[Bonferroni(0.001), *known])
    expected = threshold * error * (margin + np.sqrt(margin**2 - 1)) / 2 if margin > 1 else 0
    assert results.params["x1"] == pytest.approx(expected, rel=1e-3)


# Refusals


@pytest.mark.parametrize(
    ("updater", "settings", "message"),
    [
        (updaters.QuadratureEffects(), {"formula": "y ~ x1 + (1 | group) + (1 | f)"}, "single"),
        (updaters.QuadratureEffects(51), {"formula": "y ~ x1 + (x1 + x2 | group)"}, "too large"),
        (updaters.InverseGammaDispersion(), {}, "gaussian family"),
        (updaters.CoordinateDescent(), {}, "select='columns'"),
        (updaters.WishartPrecision(), {"priors": Priors(wishart_scale=np.eye(3))}, "1 by 1"),
        (Coordinates(), {}, "select='columns'"),
    ],
)
def test_what_cannot_work_is_refused_before_any_update(frame, updater, settings, message):
    class Untouched(updaters.ShrinkageUpdater):
        def update(self, state):
            raise AssertionError("the fit has begun")

    updater = copy.copy(updater)
    updater.update = Untouched().update
    with pytest.raises(ValueError, match=message):
        model(frame, **settings).fit(updaters=[updater, Untouched()])


@pytest.mark.parametrize(
    ("inner", "change", "message"),
    [
        (updaters.ProfiledCoefficients(), lambda beta: beta[1:], "the 6 internal coefficients"),
        (updaters.QuadratureEffects(), lambda q: replace(q, mean=q.mean[0]), "Effects with means"),
        (updaters.NewtonPrecision(), lambda q: q.cov, "precision_from"),
        (updaters.NewtonDispersion(), lambda q: q.value, "a Dispersion"),
        (updaters.SparsityShape(), lambda q: q.mean, "a Shape"),
    ],
)
def test_a_wrong_return_is_named(frame, inner, change, message):
    with pytest.raises(ValueError, match=f"Wrapper.update must return .*{message}"):
        model(frame).fit(updaters=[wrapped(inner, change)])


def test_writing_into_the_coefficients_is_refused(frame):
    class InPlace(updaters.CoefficientUpdater):
        def update(self, state):
            state.coefficients[:] = updaters.ProfiledCoefficients().update(state)
            return state.coefficients

    with pytest.raises(ValueError, match="read-only"):
        model(frame).fit(updaters=[InPlace()])
