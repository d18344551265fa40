"""How times, events, limits and other fields of a response are written and checked."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from lifetimes import COX, build, lifetimes, ml
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from glmmvb import BayesAdaptiveLassoGLMM, families
from glmmvb._formula.parser import parse
from glmmvb.families import Family, Field, Parameter

DATA = lifetimes(10, 4).set_axis([f"r{j}" for j in range(40)]).assign(start=0.0, low=0.3)
TERMS = " ~ x1 + (1 | g)"


def changed(column, value, **more):
    data = DATA.assign(**more)
    return data.assign(**{column: data[column].where(data.index != "r7", value)})


@pytest.mark.parametrize(
    "event, label",
    [
        (DATA.e == 1, "True"),
        ((DATA.e == 1).astype("boolean"), "True"),
        (DATA.e.astype(float), "1"),
        (DATA.e + 1, "2"),
        (pd.Categorical(DATA.e + 1), "2"),
        ((DATA.e + 1).astype("Int8"), "2"),
    ],
)
def test_codes_of_the_event(event, label):
    built = build(DATA.assign(e=event))
    assert_array_equal(built._design.fields["event"], DATA.e)
    assert built._specification.labels.success == label


def test_the_summary_names_the_event_and_the_data_stay_as_they_are():
    data = lifetimes().assign(e=lambda d: np.where(d.index == 3, np.nan, d.e + 1))
    before, text = data.copy(), " ".join(str(ml(data).summary()).split())
    assert "Event value: 2" in text and "Rows dropped (missing): 1" in text and data.equals(before)


@pytest.mark.parametrize(
    "data, response, family, message",
    [
        (changed("e", 2), "Surv(y, e)", "cox", "'e' must be boolean, 0/1 or 1/2.* 2 in row r7"),
        (changed("e", 3, e=DATA.e + 1), "Surv(y, e)", "cox", "3 in row r7.*Surv.y, e == 1"),
        (DATA.assign(e="dead"), "Surv(y, e)", "cox", "holds 'dead' in row r0.*e == 'dead'"),
        (DATA.assign(e=0), "Surv(y, e)", "weibull", "no event: 'e' is not 1 in any.*row r0"),
        (changed("x1", np.nan, e=1 + (DATA.index == "r7")), "Surv(y, e)", "cox",
         "no event: 'e' is not 2"),
        (changed("y", -1), "Surv(y, e)", "cox", "'y' must be a time of 0 or.* -1 in row r7"),
        (changed("start", 9), "Surv(start, y, e)", "cox", "'y' must be later than 'start'.*row r7"),
        (changed("y", 0), "Surv(start, y, e)", "cox", "later than 'start', but holds 0 in row r7"),
        (changed("y", 0), "Surv(y, e)", "lognormal", "'y' must be positive.*row r7.*logarithm"),
        (changed("y", np.inf), "Surv(y, e)", "cox", "'y' has an infinite value, first in row r7"),
        (DATA, "Surv(y, e)", "gaussian", "'cox', 'weibull' or 'lognormal', not gaussian"),
        (DATA, "y", "cox", "write Surv.time, event."),
        (DATA, "Surv(y, e, origin=1)", "cox", "Write Surv.time, event. or"),
        (DATA, "Surv(start, y, type='interval2')", "cox", "no interval censoring"),
        (DATA, "censored(y)", "gaussian", "one limit or both"),
        (DATA, "censored(y, lower=0.5)", "gamma", "needs the gaussian family, not gamma"),
        (DATA, "censored(y, lower=9)", "gaussian", "'y' is censored in every row"),
        (DATA, "censored(y, lower=lo)", "gaussian", "no column 'lo'. Did you mean 'low'"),
        (DATA, "censored(y, lower=NA)", "gaussian", "must be a number or a column"),
        (changed("low", 2), "censored(y, low, 1)", "gaussian", "'low' must leave room.*row r7"),
    ],
)  # fmt: skip
def test_bad_responses(data, response, family, message):
    with pytest.raises(ValueError, match=message):
        build(data, response + TERMS, family).fit(penalized=False)


@pytest.mark.parametrize(
    "terms, settings, message",
    [
        ("x1 + strata(g)", {"family": "weibull"}, "strata.. needs family='cox'"),
        ("x1 * strata(g)", {}, "write x:f"),
        ("strata(g):x1", {}, "strata.f. . x:f"),
        ("x1 + frailty(g)", {}, "write .1 . group."),
        ("x1 + e", {}, "'e' is also among the terms"),
        ("0 + C(g % 2)", {}, "baseline hazard takes the place of the intercept"),
        ("x1", {"exposure": "y"}, "drop exposure"),
        ("x1", {"fields": {"event": "e"}}, "both in the formula and in fields="),
        ("x1", {"fields": {"se": "x2"}}, "'se' needs a family that declares it"),
        ("x1", {"fields": {"trials": 3}}, "given by cbind"),
    ],
)
def test_bad_models(terms, settings, message):
    with pytest.raises(ValueError, match=message):
        build(DATA, f"Surv(y, e) ~ {terms} + (1 | g)", **settings)


@given(st.permutations(["time=a", "time2 = b", "event=c == 2", "type='counting'"]), st.booleans())
def test_keywords_of_surv_in_any_order(arguments, first_by_place):
    text = ", ".join(arguments).replace("time=" * first_by_place or "?", "")
    found = parse(f"survival::Surv({text}) ~ . + strata(f, h) + (1 | g)", list("abcfghx"))
    names = {role: [v.name for v in variables] for role, variables in found.fields.items()}
    assert names == {"start": ["a"], "event": ["c == 2"], "strata": ["f", "h"]}
    assert [v.name for v in found.response] == ["b"]
    assert [term[0].name for term in found.fixed.terms.values()] == ["x"]


@pytest.mark.parametrize(
    "limits",
    ["0.3", "lower=3e-1, upper=Inf", "lower=low, upper=None", "upper=np.inf, lower=LIMIT",
     "lower=exp(log(LIMIT))", "lower=-(-low)"],
)  # fmt: skip
def test_spellings_of_a_limit(limits):
    LIMIT = 0.3
    built = build(DATA, f"censored(y, {limits})" + TERMS, "gaussian")
    assert_allclose(built.endog, DATA.y.clip(lower=LIMIT))
    assert_allclose([built.family.lower, built.family.upper], [LIMIT, np.inf])


def test_a_function_of_the_callers_keeps_its_name():
    def censored(y):
        return y.clip(upper=1)

    assert build(DATA, "censored(y)" + TERMS, "gaussian").endog.max() == 1


def test_arrays_give_the_same_fit_as_a_formula():
    data = lifetimes().assign(s=lambda d: d.index % 2, start=lambda d: d.y * (d.x3 > 0) / 2)
    expected, exog = (
        ml(data, "Surv(start, y, e) ~ x1 + x2 + strata(s) + (1 | g)"),
        data[["x1", "x2"]],
    )
    times, strata = data[["start", "y", "e"]].to_numpy(), {"strata": data.s}
    built = BayesAdaptiveLassoGLMM(times, exog, data.g, family="cox", fields=strata)
    assert_same(results := built.fit(penalized=False), expected)
    curves = results.predict_survival(exog, 1, groups=data.g, fields=strata)
    assert_allclose(curves, expected.predict_survival(data, 1), atol=1e-5)
    again = BayesAdaptiveLassoGLMM(built.endog, exog, **built._get_init_kwds())
    assert_same(again.fit(penalized=False), expected)
    thin = BayesAdaptiveLassoGLMM(data[["y", "e"]], sparse.csc_array(exog), data.g, family="cox")
    assert_same(thin.fit(penalized=False), ml(data, COX), 1e-4)


class KnownError(Family):
    """A normal response whose deviation is known, up to a factor."""

    link, factor, se = "identity", Parameter(1.0, low=0), Field()

    def log_density(self, y, eta, dispersion):
        variance = self.factor * self.se**2 + 0 * eta
        return stats.norm.logpdf(y, eta, np.sqrt(variance)), (y - eta) / variance, -1 / variance

    def mean(self, eta):
        return eta

    def cdf(self, y, mean, trials, dispersion):
        return (stats.norm.cdf(y, mean, np.sqrt(self.factor) * self.se),) * 2


class Precise(KnownError):
    var_weights, se = Field(1.0), property(lambda self: self.var_weights**-0.5)


class Counted(Family):
    link, bounds, trials = "logit", (0.0, 1.0), Field()
    log_density, mean = families.Binomial().log_density, families.Binomial().mean

    def log_constant(self, y, trials):
        return families.Binomial().log_constant(y, self.trials + 0 * y)


def test_a_family_of_the_users_reads_fields():
    data = lifetimes().assign(se=lambda d: 0.5 + d.index % 3)
    data["y"] = data.x1 + np.sin(data.g) + data.se * data.pop("x3")
    formula = "y ~ . - e + (1 | g)"
    results = ml(data, formula, KnownError(), fields={"se": "se"})
    expected = ml(data, "y ~ x1 + x2 + (1 | g)", "gaussian", var_weights=data.se**-2)
    assert_same(results, expected, 2e-3)
    assert_same(ml(data, formula + " - se", Precise(), var_weights=data.se**-2), expected, 2e-3)
    loaded, rows = pickle.loads(pickle.dumps(results)), data[:3]
    ends = expected.get_prediction(rows).conf_int(obs=True, size=rows.se**-2)
    assert_allclose(loaded.get_prediction(rows).conf_int(obs=True), ends, atol=0.01)
    with pytest.raises(ValueError, match="needs its field 'se'"):
        loaded.get_prediction(rows.drop(columns="se")).conf_int(obs=True)
    with pytest.raises(ValueError, match="needs the field 'se': pass fields="):
        build(data, formula, KnownError())
    with pytest.raises(ValueError, match="field cannot be named 'variance'"):
        build(data, formula, type("Bad", (Precise,), {"variance": Field(1.0)})())

    counts = data.assign(s=np.round(data.y.clip(0, 3)), f=np.round(data.se + 0.1))
    fits = [ml(counts, "cbind(s, f) ~ x1 + (1 | g)", own) for own in (Counted(), "binomial")]
    assert_allclose(fits[0].llf, fits[1].llf, atol=1e-3)
