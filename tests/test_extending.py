"""A user's own family and updaters, through the public interface alone."""

import numpy as np
import pytest
from custom_family import TruncatedPoisson
from custom_shrinkage import TaperedShrinkage
from helpers import assert_same, fit, model
from numpy.testing import assert_allclose
from scipy import special

from glmmvb import datasets, families, updaters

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
    assert_same(
        model(frame).fit(updaters=[Constant(0.0)]), model(frame).fit(penalized=False), tol=1e-3
    )
    assert model(frame).fit(updaters=[Constant(1e6)]).selected == []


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
