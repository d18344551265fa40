"""Imputations are drawn from the model's likelihood, and refused where the data are silent."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from documented import TruncatedPoisson
from incomplete import ALL, blanked, completed, model, whole
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb._formula import coding
from glmmvb._specification import imputations

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def table(groups=400, size=6, seed=0):
    rng = np.random.default_rng(seed)
    n = groups * size
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "w", "e"])
    data = data.assign(
        g=np.arange(n) // size, t=np.arange(n) % size, x=0.87 * data.x + 0.5 * data.w
    )
    return rng, data.assign(**dict(zip("bu", rng.standard_normal((2, groups))[:, data.g])))


def by_the_response(data, rng, share=0.4):
    return rng.random(len(data)) < special.expit(
        special.logit(share) + 3 * (data.y.rank(pct=True) - 0.5)
    )


def check(data, lost, formula, names, rtol, **keywords):
    """Compare the coefficients with those of the table without gaps."""
    tables = data, data.assign(x=data.x.mask(lost))
    expected, imputed = (model(t, formula, **keywords).fit(penalized=False).params for t in tables)
    assert_allclose(imputed[names], expected[names], rtol)


@pytest.mark.parametrize(
    ("mean", "terms", "name"),
    [
        ("x * (1 + w)", "x * w", "x:w"),
        ("x * (1 + x) / 2", "x + I(x**2) + w", "I(x ** 2)"),
        ("x * (t % 2)", "x * C(t % 2)", "x:C(t % 2)[T.1]"),
        ("(x > w) * 2", "I(x > w)", "I(x > w)[T.True]"),
    ],
)
def test_the_terms_of_the_formula(mean, terms, name):
    rng, data = table()
    data = data.eval(f"y = {mean} + b + e")
    check(data, by_the_response(data, rng), f"y ~ {terms} + (1 | g)", [name], 0.07)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "ordinal", "weibull", "cox"])
def test_the_families(family):
    rng, data = table()
    eta = 0.8 * data.x + 0.5 * data.b
    time = rng.exponential(np.exp(-eta))
    data["y"] = {
        "ordinal": np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 1]),
        "weibull": time,
        "cox": time,
    }.get(family, rng.poisson(np.exp(eta)))
    response = "Surv(y, t > 0)" if family in ("weibull", "cox") else "y"
    formula = f"{response} ~ x + w + (1 | g)"
    check(data, by_the_response(data, rng), formula, ["x"], 0.09, family=family)


def test_a_family_of_the_users():
    rng, data = table()
    data = data.assign(y=rng.poisson(np.exp(0.8 * data.x + 0.5 * data.b))).query("y > 0")
    family = TruncatedPoisson()
    check(data, by_the_response(data, rng), "y ~ x + w + (1 | g)", ["x"], 0.07, family=family)


def test_an_effect_on_the_dispersion():
    rng, data = table()
    data["y"] = data.b + data.e * np.exp(data.x / 2)
    lost = by_the_response(data, rng)
    check(data, lost, "y ~ w + (1 | g)", ["dispersion~x"], 0.08, dispersion_formula="~ x")


def test_a_random_slope():
    rng, data = table(150, 12)
    data = data.eval("y = b + u * x + e / 2")
    tables = data, data.assign(x=data.x.mask(by_the_response(data, rng)))
    fits = (model(t, "y ~ x + (1 + x | g)").fit(penalized=False) for t in tables)
    assert_allclose(*(np.append(np.diag(fit.cov_re), fit.scale) for fit in fits), 0.15)


@pytest.mark.parametrize("residual", ["ar1(t | g)", "us(t | g)"])
def test_correlated_errors(residual):
    rng, data = table()
    for _ in range(5):
        data["y"] = (0.95 * data.get("y", data.b).shift() + 0.3 * data.e).where(data.t > 0, data.b)
    data = data.eval("y = y + x / 2").sample(frac=1, random_state=0)
    tables = data, data.assign(x=data.x.mask(rng.random(len(data)) < 0.4))
    expected, imputed = (
        model(t, "y ~ x + w", residual=residual).fit(penalized=False) for t in tables
    )
    assert imputed.params["x"] == pytest.approx(expected.params["x"], rel=0.04)
    assert_allclose(imputed.serial_params.iloc[-1], expected.serial_params.iloc[-1], atol=0.01)


def test_the_effect_between_groups():
    rng, data = table(800, 3)
    data["y"] = 2 * data.x.groupby(data.g).transform("mean") + 0.3 * data.b + data.e
    lost = rng.random(len(data)) < 0.4
    check(data, lost, "y ~ x + (1 | g)", ["mean(x | g)"], 0.05, mundlak=True)


@pytest.mark.parametrize("within", [0, 0.1])
def test_large_groups_that_lack_a_covariate_in_all_their_rows(within):
    _, data = table(200, 40)
    data = data.eval(f"x = u + {within} * x").eval("y = x + b / 2 + e / 2 * (1 + 5 * @within)")
    check(data, data.g % 2 == 0, "y ~ x + (1 | g)", ["x"], 0.08)


def test_a_dropped_candidate_is_drawn_given_the_response():
    """Under an effect of 0, its estimate would be half of that of its own rows."""
    _, data = table(100)
    data = data.assign(x=data.x.mask(data.t % 2 == 0)).eval("y = b + e")
    seen = data.dropna()
    data["y"] += (0.14 - np.polyfit(seen.x, seen.y - seen.b, 1)[0]) * table(100)[1].x
    tables = completed(model(data, "y ~ x + (1 | g)"), data)
    assert "x" not in model(data, "y ~ x + (1 | g)", missing=None).fit(fdr=1e-3).selected
    slopes = [np.polyfit(t.x, t.y - t.b, 1)[0] for t in tables]
    assert np.mean(slopes) > 0.1


def test_a_covariate_that_separates_the_responses():
    _, data = table(40)
    data = data.assign(y=data.x > 0, x=data.x.mask(data.t == 0))
    for own in model(data, "y ~ x + w + (1 | g)", family="binomial").imputations:
        assert ((own.x > 0) == data.y)[data.t == 0].mean() > 0.8


def test_a_question_that_one_level_was_never_asked():
    data = whole()
    with pytest.raises(ValueError, match="'x' is missing in every row where 'f' is 'c'.*such as 0"):
        model(data.assign(x=data.x.mask(data.f == "c")))
    # One group may lack it by chance, and so may a few rows.
    data = data.assign(first=data.g == 0, rare=data.index < 3, x=data.x.mask(data.g % 5 == 0))
    assert model(data, "y ~ x + first + rare + (1 | g)").imputations


def test_values_that_are_copied_within_groups_are_counted():
    data = whole()
    with pytest.warns(ValueWarning, match="'x' has a single value in each group .* 200 cells"):
        model(data.assign(x=data.x.where(data.index % 6 == data.g % 6)))


@pytest.mark.parametrize("missing", [None, "drop", "raise", "impute"])
@pytest.mark.parametrize("term", ["x", "I(2 * x)", "log(x + 9)", "bs(x, 4)", "I(x > 0)", "x:u"])
def test_a_dot_for_a_gap_is_named(missing, term):
    data = pd.read_csv(
        io.StringIO(blanked(whole()[["y", "g", "x"]]).assign(u=1).to_csv(na_rep="."))
    )
    with pytest.raises(ValueError, match=r"'x'.*'\.'.*na_values"):
        model(data, f"y ~ {term} + (1 | g)", missing=missing)


def test_the_limits_count_all_tables_and_come_before_any_design(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(300, size=(10_000, 3))).add_prefix("f").astype("category")
    data = blanked(data.assign(y=rng.random(10_000), g=np.arange(10_000) // 5))
    tracemalloc.start()
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="500 columns, not 897"):
        patch.setattr(imputations, "MAX_COLUMNS", 500)
        model(data, ALL)
    monkeypatch.setattr(coding, "MAX_CELLS", 10_000 * 897 + 10_000)
    for given, count in (data, 6), ([data.ffill().bfill()] * 2, 2):
        with pytest.raises(ValueError, match=f"in its {count} imputations together"):
            model(given, ALL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 897 * 8 / 2
