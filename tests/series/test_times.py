"""A series' fit depends on neither the type, the unit nor the origin of its time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._io.migrations import MIGRATIONS

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
glmm = BayesAdaptiveLassoGLMM.from_formula
DAY = pd.Timestamp("2021-01-31")
MODELS = ("y ~ x", "ar1(t | g)"), ("y ~ x + ar1(0 + t | g)", None)


def series(visits, rho, groups=30, seed=0):
    rng, visits = np.random.default_rng(seed), np.array(visits)
    root = np.linalg.cholesky(rho ** np.abs(visits[:, None] - visits))
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(groups), len(visits)), "t": np.tile(visits, groups)}
    )
    data["x"] = rng.normal(size=len(data))
    errors = rng.normal(size=(groups, len(visits))) @ root.T
    return data.assign(y=data.x + errors.ravel() + rng.normal(0, 0.2, len(data)))


def months(data, every):
    pairs = zip(data.t.tolist(), data.g.tolist())
    return pd.Series(
        [DAY + pd.DateOffset(days=11 * g) + pd.DateOffset(months=every * t) for t, g in pairs]
    )


# Each series starts at a time of its own.
SPELLINGS = {
    "numbers": lambda d, unit, origin: origin + unit * (d.t + d.g / 7),
    "text": lambda d, unit, origin: (origin + unit * (d.t + d.g)).map(" {!r}".format),
    "weeks": lambda d, *_: DAY + pd.to_timedelta(7 * d.t + d.g, "D"),
    "dates as objects": lambda d, *_: (DAY + pd.to_timedelta(d.t + d.g, "D")).dt.date,
    "dates as text": lambda d, *_: (DAY + pd.to_timedelta(d.t + d.g, "D")).astype(str),
    "seconds": lambda d, *_: DAY + pd.to_timedelta(d.t + 0.37 * d.g, "s"),
    "durations": lambda d, *_: pd.to_timedelta(90 * d.t + d.g, "min"),
    "local days": lambda d, *_: (DAY + pd.to_timedelta(d.t + 2 * d.g, "D")).dt.tz_localize(
        "Europe/Berlin"
    ),
    "Arrow": lambda d, *_: (DAY + pd.to_timedelta(d.t + d.g, "D")).astype("timestamp[s][pyarrow]"),
    "times of day": lambda d, *_: (DAY + pd.to_timedelta(30 * d.t + d.g, "min")).dt.time,
    "months": lambda d, *_: months(d, 1),
    "years": lambda d, *_: months(d, 12),
    "rounded ages": lambda d, *_: (40 + 0.713 * d.g + d.t / 12).round(2),
    "ordered": lambda d, *_: pd.Categorical.from_codes(d.t, np.arange(20)[::-1] ** 2, ordered=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(
    gaps=st.lists(st.integers(1, 3), min_size=4, max_size=5),
    rho=st.sampled_from([-0.7, 0.6]),
    unit=st.floats(1e-3, 1e6),
    origin=st.floats(-1e4, 1e6),
    which=st.sampled_from(MODELS),
)
def test_the_fit_is_that_of_the_visits_numbers(spelling, gaps, rho, unit, origin, which):
    data, (formula, residual) = series(np.cumsum([0, 1, *gaps]), rho), which
    other = data.assign(t=SPELLINGS[spelling](data, unit, origin))
    plain, found = (glmm(formula, d[1:], residual=residual).fit() for d in (data, other))
    assert np.sign(plain.serial_params["rho"]) == np.sign(rho)
    assert found.llf == pytest.approx(plain.llf, abs=1e-4)
    assert_allclose(found.serial_params, plain.serial_params, atol=1e-4)
    loaded = pickle.loads(pickle.dumps(found))
    assert_allclose(loaded.predict(other[:3]), plain.predict(data[:3]), atol=1e-3)


def brute_force(data, visits):
    """Return the highest log-likelihood over ρ, and that ρ."""
    lags, columns = np.abs(np.subtract.outer(visits, visits)), [np.ones(len(data)), data.x, data.y]

    def loss(rho):
        root = np.linalg.cholesky(rho**lags)
        *x, y = (
            np.linalg.solve(root, np.reshape(c, (-1, len(visits))).T).ravel()
            for c in map(np.array, columns)
        )
        variance = np.linalg.lstsq(np.transpose(x), y, rcond=None)[1][0] / len(y)
        return len(y) * (np.log(2 * np.pi * variance) / 2 + 0.5 + np.log(root.diagonal()).mean())

    sides = [(0, 0.99)] + [(-0.99, 0)] * bool((lags % 1 == 0).all())
    best = min(
        (optimize.minimize_scalar(loss, bounds=own, method="bounded") for own in sides),
        key=lambda r: r.fun,
    )
    return -best.fun, best.x


@pytest.mark.parametrize("rho", [-0.7, 0.7])
@pytest.mark.parametrize("visits", [[0, 2, 4, 6, 7, 9, 11], [0, 2, 4, 7, 9, 11, 14]])
def test_uneven_whole_times_reach_the_higher_maximum(visits, rho):
    data = series(visits, rho, groups=80)
    results = glmm("y ~ x", data, residual="ar1(t | g)").fit(penalized=False, reml=False)
    assert_allclose(
        [results.llf, results.serial_params["rho"]], brute_force(data, visits), atol=2e-3
    )


@pytest.mark.parametrize(
    ("visits", "median"), [([0, 1, 2, 3.52], 1), ([0, 1, 31, 59, 94, 120], 28)]
)
def test_other_times_are_continuous_and_rho_is_over_their_median_gap(visits, median):
    visits = np.array(visits) / median
    data = series(visits, 0.6)
    results = glmm("y ~ x", data.assign(t=data.t * median), residual="ar1(t | g)").fit(
        penalized=False, reml=False
    )
    assert_allclose(
        [results.llf, results.serial_params["rho"]], brute_force(data, visits), atol=2e-3
    )


def test_whole_days_in_a_time_zone_may_be_two_or_three_apart():
    data = series([0, 2, 5, 7, 10], -0.7)
    days = (pd.Timestamp("2024-03-27") + pd.to_timedelta(data.t, "D")).dt.tz_localize("Europe/Rome")
    plain, found = (
        glmm("y ~ x", d, residual="ar1(t | g)").fit() for d in (data, data.assign(t=days))
    )
    assert found.llf == pytest.approx(plain.llf)


def test_months_stay_whole_across_a_long_gap():
    data = series([0, 1, 2, 3, 4, 17, 18], -0.7)
    dated = data.assign(t=months(data, 1))
    plain, found = (glmm("y ~ x", d, residual="ar1(t | g)").fit() for d in (data, dated))
    assert found.llf == pytest.approx(plain.llf)


def test_two_rows_whose_times_differ_by_rounding_share_their_process():
    data = pd.concat([series(range(5), -0.7, seed=seed) for seed in (0, 0)], ignore_index=True)
    data["y"] += np.random.default_rng(0).normal(0, 0.3, len(data))
    jitter = 1e-14 * (data.index < 150)
    times = data.t, data.t + jitter, data.t + jitter + data.g / 7
    plain, rounded, apart = (glmm("y ~ x + ar1(0 + t | g)", data.assign(t=t)).fit() for t in times)
    assert rounded.llf == pytest.approx(plain.llf) and np.isfinite(apart.llf)


def test_an_earlier_clock_of_whole_days_was_the_wall_clock():
    clocks = ({"origin": origin, "step": 7.0} for origin in (19800.0, 19800.25))
    assert [MIGRATIONS[9]("clock", own)[1]["by_wall_clock"] for own in clocks] == [True, False]


def test_a_new_hour_at_midnight_is_read_as_the_others_were():
    data = series(range(6), 0.7)
    hours = pd.Timestamp("2024-05-01 18:00", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(7), "h")
    plain, found = (
        glmm("y ~ x", d, residual="ar1(t | g)").fit() for d in (data, data.assign(t=hours[data.t]))
    )
    assert_allclose(found.predict(data[:1].assign(t=hours[6])), plain.predict(data[:1].assign(t=6)))


@pytest.mark.parametrize(
    ("times", "odd"),
    [(list("0123"), "3,5"), (list("0123"), "n/a"), (["2024-03-0" + k for k in "1234"], "31/3/24")],
)
def test_a_message_names_the_cell_at_fault(times, odd):
    data = series(range(4), 0.5)
    data["t"] = data.t.map(dict(enumerate(times))).mask(data.index == 9, odd)
    with pytest.raises(ValueError, match=odd):
        glmm("y ~ x", data, residual="ar1(t | g)")
