"""A user's own family, through the public interface alone."""

import pickle

import numpy as np
import pytest
from documented import TruncatedPoisson, ZeroInflatedCounts
from helpers import assert_is_maximum, assert_same, fit, misfit_ignored, model, on_a_grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plugins_2 import ZeroInflatedPoisson
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import datasets, families, updaters
from glmmvb.families import Parameter
from glmmvb.families._parameter import constrained, unconstrained

ALL = "y ~ . + (1 | group)"


def test_the_truncated_family_removes_the_bias():
    data = datasets.simulate([0.6, 0, 0], n_groups=400, family="poisson", variance=0.3, seed=1)
    own, plain = (fit(data[data.y > 0], ALL, family) for family in (TruncatedPoisson(), "poisson"))
    assert own.selected == ["x1"] and own.llf > plain.llf
    assert abs(own.params["x1"] - 0.6) < 2 * own.bse["x1"] and plain.params["x1"] < 0.5
    with pytest.raises(ValueError, match="truncated poisson family.* 0"):
        model(data, ALL, TruncatedPoisson())
    with pytest.raises(NotImplementedError, match="sample"):
        own.simulate()


class StudentT(families.Family):
    has_dispersion = True

    def mean(self, eta):
        return eta

    def log_density(self, y, eta, dispersion):
        error, spread = y - eta, 4 * dispersion
        value = -2.5 * np.log1p(error**2 / spread) - np.log(spread) / 2 - special.betaln(2, 0.5)
        return (
            value,
            5 * error / (spread + error**2),
            5 * (error**2 - spread) / (spread + error**2) ** 2,
        )


@pytest.mark.parametrize("effects", [updaters.QuadratureEffects(), updaters.GaussianEffects()])
def test_a_family_with_a_dispersion_that_is_not_log_concave(effects):
    data = datasets.simulate([1.0, 0], group_size=10, dispersion=1e-12, seed=0)
    data["y"] += 2 * np.random.default_rng(0).standard_t(4, len(data))
    results = model(data, ALL, StudentT()).fit(updaters=[effects])
    assert results.converged and results.selected == ["x1"]
    assert results.scale == pytest.approx(4, rel=0.15)


def test_a_subclass_does_not_inherit_closed_forms_of_another_density(frame):
    class Doubled(families.Poisson):
        def log_density(self, y, eta, dispersion):
            return super().log_density(y, eta + np.log(2), dispersion)

    for chosen in ([], [updaters.GaussianEffects()]):
        own, plain = (
            model(frame, family=f).fit(updaters=chosen, penalized=False)
            for f in (Doubled(), "poisson")
        )
        assert own.params["Intercept"] == pytest.approx(
            plain.params["Intercept"] - np.log(2), abs=1e-3
        )


def test_wrong_derivatives_are_refused(frame):
    class Wrong(families.Poisson):
        def log_density(self, y, eta, dispersion):
            value, first, second = super().log_density(y, eta, dispersion)
            return value, first, -second

    with pytest.raises(ValueError, match="second derivative"):
        model(frame, family=Wrong())


# Location and units


class FreeStudentT(families.Family):
    scale = Parameter(1.0, low=0)
    df = Parameter(5.0, low=0)

    def mean(self, eta):
        return eta

    def log_density(self, y, eta, dispersion):
        df, error = self.df, y - eta
        spread = df * self.scale**2
        total = spread + error**2
        value = -(df + 1) / 2 * np.log1p(error**2 / spread) - np.log(spread) / 2
        return (
            value - special.betaln(df / 2, 0.5),
            (df + 1) * error / total,
            (df + 1) * (error**2 - spread) / total**2,
        )


class Logistic(families.Gaussian):
    """Its dispersion is no variance, and its density overflows if that starts at 1."""

    def log_density(self, y, eta, dispersion):
        z = (y - eta) / dispersion
        below = special.expit(z)
        value = -z - 2 * np.log1p(np.exp(-z)) - np.log(dispersion)
        return value, (2 * below - 1) / dispersion, -2 * below * (1 - below) / dispersion**2


def heavy_tailed(seed, df=4):
    data = datasets.simulate(
        [0.6, -0.3, 0.2, *[0] * 7], n_groups=40, group_size=8, dispersion=1e-12, seed=seed
    )
    return data.assign(y=data.y + np.random.default_rng([seed, 1]).standard_t(df, len(data)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("family", [StudentT(), FreeStudentT(), Logistic()])
@given(st.integers(0, 10_000), st.integers(-10, 10), st.floats(-1e4, 1e4))
@misfit_ignored
def test_origin_and_unit_of_the_response(family, seed, power, origin):
    data, unit = heavy_tailed(seed), 3 * 10.0**power
    first, second = (
        fit(data, ALL, family),
        fit(data.assign(y=(data.y + origin) * unit), ALL, family),
    )
    assert first.selected == second.selected
    assert_allclose(second.params[1:] / unit, first.params[1:], rtol=1e-3)
    assert second.llf + len(data) * np.log(unit) == pytest.approx(first.llf, abs=1e-2)


def test_a_users_normal_family_selects_as_the_built_in_one():
    class Normal(families.Family):
        has_dispersion = True

        def mean(self, eta):
            return eta

        def log_density(self, y, eta, dispersion):
            return families.Gaussian().log_density(y, eta, dispersion)

    data = heavy_tailed(0).eval("y = 30 * y + 1000")
    own, built_in = fit(data, ALL, Normal()), model(data, ALL, "gaussian").fit(reml=False)
    assert_same(own, built_in, tol=1e-3)
    assert own.posterior.shape.mean == pytest.approx(built_in.posterior.shape.mean, rel=1e-5)


@misfit_ignored
def test_the_unit_of_a_response_under_a_log_link():
    class LogLinkNormal(families.Family):
        has_dispersion = True

        def mean(self, eta):
            return np.exp(eta)

        def log_density(self, y, eta, dispersion):
            mean = np.exp(np.minimum(eta, 200))
            value = -((y - mean) ** 2 / dispersion + np.log(dispersion)) / 2
            return value, (y - mean) * mean / dispersion, (y - 2 * mean) * mean / dispersion

    data = datasets.simulate([0.3, 0], family="gamma", dispersion=0.05, variance=0.1, seed=0)
    first, second = (fit(data.assign(y=data.y * u), ALL, LogLinkNormal()) for u in (1, 1e-9))
    assert_allclose(second.params - first.params, [np.log(1e-9), 0, 0], atol=1e-5)


def test_a_stated_unit_sets_the_threshold():
    class Stated(StudentT):
        def __init__(self, unit):
            self.unit = unit

        def predictor_unit(self, dispersion):
            return self.unit

    narrow, wide = (fit(heavy_tailed(0), ALL, Stated(u)).posterior.shape.mean for u in (2.0, 4.0))
    # The effective size grows with the square of the unit, and 4 (r + 1) with its logarithm.
    assert 4 * (wide - narrow) == pytest.approx(np.log(4), abs=0.03)
    with pytest.raises(ValueError, match="predictor_unit must return a positive"):
        model(heavy_tailed(0), ALL, Stated(0.0))


# Declared parameters


@pytest.fixture(scope="module")
def zeros():
    data = datasets.simulate(
        [0.5], n_groups=120, family="negativebinomial", intercept=1.5, dispersion=0.3, seed=1
    )
    return data.assign(y=data.y * (np.random.default_rng(2).random(len(data)) > 0.3))


def zero_inflated_likelihood(data):
    y, x = data[["y"]].to_numpy(), data[["x1"]].to_numpy()

    def log_likelihood(point):
        intercept, slope, sd, zero, theta = point

        def rows(effects):
            share = theta / (theta + np.exp(intercept + slope * x + effects))
            return np.log(zero * (y == 0) + (1 - zero) * stats.nbinom.pmf(y, theta, share) + 1e-300)

        return on_a_grid(rows, data.group, sd)

    return log_likelihood


@pytest.mark.slow
def test_two_parameters_maximize_the_integrated_likelihood(zeros):
    results = model(zeros, ALL, ZeroInflatedCounts()).fit(penalized=False)
    point = [*results.params, results.cov_re.iloc[0, 0] ** 0.5, *results.family_params]
    exact = zero_inflated_likelihood(zeros)
    cov = assert_is_maximum(exact, point)
    assert results.llf == pytest.approx(exact(point), abs=2e-3)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * 5)
    assert_allclose(results.bse, np.sqrt(cov.diagonal()[:2]), rtol=5e-3)
    shown = results.summary().tables[3].astype(float)
    assert list(shown.index) == ["zero", "theta"] and results.theta is None
    assert_allclose(shown, np.c_[point[3:], np.sqrt(cov.diagonal()[3:])], rtol=5e-3)

    for effects, share in [("zero", 0), ("marginal", 0.5)]:

        def mean(p, share=share):
            return (1 - p[3]) * np.exp(p[0] + p[1] * zeros.x1[0] + share * p[2] ** 2)

        slopes = approx_fprime(np.array(point), mean, centered=True)
        row = results.get_prediction(zeros[:1], effects=effects).summary_frame().iloc[0]
        assert row["mean"] == pytest.approx(mean(point))
        assert row["mean_se"] == pytest.approx(np.sqrt(slopes @ cov @ slopes), rel=5e-3)


def test_every_method_sees_the_parameters():
    zeros = datasets.simulate([0.5], family="poisson", intercept=1, variance=0.3, seed=1)
    zeros["y"] *= np.random.default_rng(2).random(len(zeros)) > 0.3
    family = ZeroInflatedPoisson()
    results = fit(zeros, ALL, family)
    assert results.fittedvalues.mean() == pytest.approx(zeros.y.mean(), rel=0.05)
    draws = results.simulate(200, conditional=True, seed=0)
    assert draws.mean(axis=None) == pytest.approx(results.fittedvalues.mean(), rel=0.01)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.predict(zeros).equals(results.predict(zeros))
    assert results.bootstrap(5, seed=0).variances["zero"].between(0.2, 0.45).all()
    debiased = results.debias("x1").summary_frame()["coef"]
    assert debiased["x1"] == pytest.approx(results.refit().params["x1"], abs=1e-4)
    assert vars(family) == {} and family.zero == 0.2
    with pytest.raises(ValueError, match="results.predict"):
        results.model.predict(results.params)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_parameters_under_a_gaussian_q(method):
    """Large groups make it nearly exact."""
    data = datasets.simulate([0.6], n_groups=12, group_size=60, dispersion=1e-12, seed=0)
    data["y"] += 2 * np.random.default_rng(1).standard_t(4, len(data))
    built = model(data, ALL, FreeStudentT())
    exact = built.fit(penalized=False)
    normal = built.fit(penalized=False, method=method, updaters=[updaters.GaussianEffects()])
    assert_allclose(normal.family_params, exact.family_params, rtol=0.01)


class Ordinal(families.Family):
    """Cumulative logits for the levels 0 to 3. The intercept stands for the first threshold."""

    gaps = Parameter([1.0, 1.0], low=0)

    def cuts(self):
        return np.r_[-np.inf, 0, np.cumsum(self.gaps), np.inf]

    def mean(self, eta):
        return sum(special.expit(eta - cut) for cut in self.cuts()[1:-1])

    def log_density(self, y, eta, dispersion):
        low, high = self.cuts()[y.astype(int)], self.cuts()[y.astype(int) + 1]
        value = special.log_expit(eta - low) + special.log_expit(high - eta)
        under, over = special.expit(low - eta), special.expit(eta - high)
        second = -under * (1 - under) - over * (1 - over)
        return value + np.log(-np.expm1(low - high)), under - over, second


def test_a_vector_of_parameters():
    data = datasets.simulate([1.0], n_groups=80, dispersion=1e-12, seed=0)
    latent = data.y + np.random.default_rng(1).logistic(size=len(data))
    data["y"] = np.searchsorted([-1, 0.3, 2], latent)
    results = model(data, ALL, Ordinal()).fit(penalized=False)
    y, x = data[["y"]].to_numpy(), data[["x1"]].to_numpy()

    def exact(point):
        cuts = np.r_[-np.inf, 0, np.cumsum(point[3:]), np.inf] - point[0]

        def rows(effects):
            high, low = (stats.logistic.cdf(cuts[y + j] - point[1] * x - effects) for j in (1, 0))
            return np.log(high - low)

        return on_a_grid(rows, data.group, point[2])

    assert list(results.family_params.index) == ["gaps[0]", "gaps[1]"]
    point = [*results.params, results.cov_re.iloc[0, 0] ** 0.5, *results.family_params]
    errors = np.sqrt(assert_is_maximum(exact, point).diagonal())
    assert_allclose(results.summary().tables[3]["Std.Err."].astype(float), errors[3:], rtol=5e-3)


def test_a_parameter_on_its_boundary_is_reported():
    data = datasets.simulate([0.3], family="poisson", intercept=3, variance=0.1, seed=0)
    with pytest.warns(EstimationWarning, match=r"'zero' is on the boundary \(0\)"):
        results = fit(data, ALL, ZeroInflatedPoisson())
    assert results.converged and results.summary().tables[3].loc["zero", "Std.Err."] == ""
    assert_allclose(results.bse, fit(data, ALL, "poisson").bse, rtol=1e-3)
    assert np.isfinite(results.get_prediction().se_mean).all()


@misfit_ignored
def test_the_parameters_of_the_built_in_families(frame):
    assert fit(frame).family_params.empty
    normal = fit(frame, family="gaussian")
    assert normal.family_params.to_dict() == {"scale": normal.scale}


@given(
    st.sampled_from([(-np.inf, np.inf), (2.0, np.inf), (-np.inf, -1.0), (1.0, 2.0)]),
    st.floats(-20, 20),
)
def test_a_free_value_maps_within_the_limits_and_back(limits, free):
    parameter = Parameter(float(np.clip(0, limits[0] + 0.5, limits[1] - 0.5)), *limits)
    value = constrained(parameter, np.array([free]))
    assert limits[0] < value[0] < limits[1]
    assert unconstrained(parameter, value)[0] == pytest.approx(free, abs=1e-6)


def test_bad_parameters(frame):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        Parameter(1.0, low=0, high=1)
    family = ZeroInflatedPoisson()
    family.zero = 2.0
    with pytest.raises(ValueError, match="zero must start strictly between"):
        model(frame, family=family)

    class Clashing(StudentT):
        scale = Parameter(1.0, low=0)

    with pytest.raises(ValueError, match="cannot be named 'scale'"):
        model(frame, family=Clashing())
