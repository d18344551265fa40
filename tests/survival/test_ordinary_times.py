"""Survival times and limits as users keep them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def cohort():
    rng, n = np.random.default_rng(0), 160
    data = pd.DataFrame(
        {"g": np.arange(n) % 10, "x": rng.normal(size=n), "arm": rng.integers(2, size=n)}
    )
    life = rng.exponential(20 / np.exp(data.x + rng.normal(0, 0.5, 10)[data.g]))
    data = data.assign(days=np.ceil(np.minimum(life, 40)), died=1 * (life < 40))
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D")
    return data.assign(entry=entry, leave=entry + pd.to_timedelta(data.days, "D"))


DATA = cohort()


def fit(response, data=DATA, family="cox", terms="x", **options):
    formula = f"{response} ~ {terms} + (1 | g)"
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family).fit(**options)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize("time", ["followed", "leave - entry", "none, followed", "arrow", "text"])
def test_a_duration_is_read_in_days(family, time):
    data = DATA.assign(followed=DATA.leave - DATA.entry, none=pd.Timedelta(0))
    data["text"] = data.followed.astype(str)
    data["arrow"] = data.followed.astype("duration[s][pyarrow]")
    found, plain = fit(f"Surv({time}, died)", data, family), fit("Surv(days, died)", data, family)
    assert_allclose(found.params, plain.params, rtol=1e-6)
    assert re.search(r"Unit of time: +days", str(found.summary())) and "Unit" not in str(
        plain.summary()
    )
    curves = found.predict_survival(data[:2], pd.to_timedelta([1, 2], "W"))
    assert_allclose(curves, plain.predict_survival(data[:2], [7, 14]), rtol=1e-5)


def test_durations_from_arrays_and_mixed_units():
    endog = DATA.assign(t=DATA.leave - DATA.entry)[["t", "died"]]
    found = BayesAdaptiveLassoGLMM(endog, DATA[["x"]], DATA.g, family="cox").fit()
    assert_allclose(found.params, fit("Surv(days, died)").params)
    with pytest.raises(ValueError, match="both be durations"):
        fit("Surv(arm, leave - entry, died)")
    with pytest.raises(ValueError, match="'leave' holds dates.*Subtract"):
        fit("Surv(leave, died)")


def test_an_event_may_be_a_categorical_of_text():
    data = DATA.assign(died=DATA.died.astype(str).astype("category"))
    assert_allclose(fit("Surv(days, died)", data).params, fit("Surv(days, died)").params)


@pytest.mark.parametrize("family", ["cox", "lognormal"])
def test_times_without_an_event_are_all_events(family):
    expected = fit("Surv(days, e)", DATA.assign(e=1), family)
    assert_allclose(fit("Surv(days)", family=family).params, expected.params)


def test_a_cox_model_takes_any_origin_and_the_others_start_at_0():
    data = DATA.assign(start=DATA.days // 3)
    plain, early = (fit(f"Surv(start - {k}, days - {k}, died)", data) for k in (0, 50))
    assert_allclose(early.params, plain.params)
    curves = early.predict_survival(data[:2], [-45, -30])
    assert_allclose(curves, plain.predict_survival(data[:2], [5, 20]))
    assert early.predict_survival(data[:1]).columns.min() == -49
    before = fit("Surv(start, days, died)", DATA.assign(start=-1), "weibull")
    assert_allclose(before.params, fit("Surv(days, died)", family="weibull").params, rtol=1e-6)


def test_times_that_differ_by_rounding_are_tied():
    born = np.random.default_rng(0).uniform(1990, 2010, len(DATA)).round(1)
    years = np.ceil(DATA.days / 8) / 10
    exact, rounded = (fit("Surv(t, died)", DATA.assign(t=t)) for t in (years, born + years - born))
    assert_allclose(rounded.params, exact.params)
    # Whichever side of a time the events were rounded to, they count at that time.
    for results in rounded, fit("Surv(t, died)", DATA.assign(t=years + 1e-13)):
        curves = (own.predict_survival(DATA[:2], [0.1, 0.2, 0.3]) for own in (results, exact))
        assert_allclose(*curves)


def test_skewed_times_are_not_tied():
    ranked = DATA.assign(t=DATA.days + DATA.index / 1e3)
    plain, skewed = (fit(f"Surv({t}, died)", ranked) for t in ("t", "exp(t / 2)"))
    assert_allclose(skewed.params, plain.params)


@pytest.mark.parametrize("codes", [["alive", "dead"], [0, 9], [2, 3], ["C", "CL", "D"]])
def test_other_codes_of_an_event_are_all_offered(codes):
    data = DATA.assign(**{"vital status": np.resize(codes, len(DATA))})
    with pytest.raises(ValueError, match="Say which value") as caught:
        fit("Surv(days, `vital status`)", data)
    offers = re.findall(r"Surv\(.*?\)", str(caught.value))
    counts = [fit(offer, data).model.endog.size for offer in offers]
    assert len(counts) == len(codes) and all(repr(c) in o for c, o in zip(codes, offers))


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize(
    "term", ["arm:log(days)", "I(days > 9)", "offset(log(days))", "I(x * died)", "(1 | days)"]
)
def test_the_time_or_the_event_cannot_be_in_a_term(family, term):
    with pytest.raises(ValueError, match=r"response '(days|died)' is also among the terms"):
        fit("Surv(days, died)", family=family, terms=f"x + {term}")


def test_the_stop_may_be_in_a_term_if_the_rows_are_split_at_every_event():
    data = DATA.assign(days=np.ceil(DATA.days / 8))
    split = data.merge(pd.DataFrame({"stop": np.arange(1, 6)}), how="cross").query("stop <= days")
    split = split.assign(start=split.stop - 1, died=split.died * (split.stop == split.days))
    response, options = "Surv(start, stop, died)", {"penalized": False}
    by_stop = fit(response, split, terms="x + x:log(stop)", **options)
    by_start = fit(response, split, terms="x + x:log(start + 1)", **options)
    assert_allclose(by_stop.params, by_start.params)
    with pytest.raises(ValueError, match="put start in the term"):
        fit(response, split.assign(start=0), terms="x + x:log(stop)")


@pytest.mark.parametrize("saved", [False, True])
def test_hazards_are_relative_to_the_average_row(saved):
    plain, dated = fit("Surv(days, died)"), fit("Surv(days, died)", DATA.eval("x = x + 2020"))
    assert_allclose(dated.fittedvalues, plain.fittedvalues, rtol=1e-4)
    assert_allclose(dated.predict(), dated.fittedvalues)
    assert dated.predict(effects="zero", which="linear").mean() == pytest.approx(0, abs=1e-9)
    if saved:
        dated.save(file := io.BytesIO(), remove_data=True)
        dated = BayesAdaptiveLassoGLMMResults.load(io.BytesIO(file.getvalue()))
    new = DATA[:3].assign(g=[0, 1, -1])
    tables = dated.get_prediction(new.eval("x = x + 2020")), plain.get_prediction(new)
    assert_allclose(*(table.summary_frame() for table in tables), rtol=1e-3)


def test_so_are_those_of_an_average_of_imputations_and_of_a_sparse_matrix():
    data, formula = DATA.eval("x = x + 2020"), "Surv(days, died) ~ x + (1 | g)"
    matrix = sparse.csr_array(DATA[["x"]] + 9)
    for results in (
        fit("Surv(days, died)", data).average(draws=40),
        BayesAdaptiveLassoGLMM.from_formula(
            formula, [data, data.eval("x = x + arm")], family="cox"
        ).fit(),
        BayesAdaptiveLassoGLMM(DATA[["days", "died"]], matrix, DATA.g, family="cox").fit(),
    ):
        assert results.predict(effects="zero", which="linear").mean() == pytest.approx(0, abs=1e-6)


def test_the_mean_of_a_dropped_term_is_not_saved():
    results = fit("Surv(days, died)", terms="x + arm")
    results.remove_data()
    assert results.selected == ["x"] and DATA.arm.mean() not in results._fit.estimates.center


def test_a_contrast_of_hazards_is_their_ratio():
    results = fit("Surv(days, died)", terms="x + C(arm)", penalized=False)
    means = results.marginal_means("arm")
    (name, row), ratio = next(means.contrasts().iterrows()), results.tidy().loc["C(arm)[T.1]"]
    assert name == "0 / 1" and "Ratio" in str(means.summary())
    assert_allclose(
        row[["coef", "ci_upper", "ci_lower"]], np.exp(-ratio[["coef", "ci_lower", "ci_upper"]])
    )
    assert row["pvalue"] == pytest.approx(ratio["pvalue"])


@pytest.mark.slow
@pytest.mark.parametrize("stored", [0, -1, 0.1])
@pytest.mark.parametrize(
    "response",
    [
        "censored(log(c), lower=log(0.6))",
        "censored(np.log10(c / 1000), lower=log10(limit / 1000))",
        "censored(-log(c), upper=-log(limit))",
        "censored(sqrt(c), lower=sqrt(limit))",
    ],
)
def test_a_nondetect_is_censored_however_it_is_stored(response, stored):
    c, data = np.exp(DATA.x + np.sin(DATA.index) + DATA.g / 9), DATA.assign(limit=0.6)
    expected = fit(response, data.assign(c=c.clip(0.6).mask(DATA.index == 0)), "gaussian")
    found = fit(response, data.assign(c=c.mask(c < 0.6, stored).mask(DATA.index == 0)), "gaussian")
    assert found.nobs == len(DATA) - 1
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_a_row_without_a_limit_is_not_censored_and_a_limit_may_be_a_summary():
    data = DATA.assign(c=np.exp(DATA.x + DATA.arm).clip(0.6, 9).mask(DATA.index == 0))
    expected = fit("censored(log(c), lower=log(0.6), upper=log(9))", data, "gaussian")
    found = fit("censored(log(c), lower=min(log(c)), upper=log(max(c)))", data, "gaussian")
    assert_allclose(found.params, expected.params)
    rounded = fit("censored(log(c) * (1 - 1e-15), log(0.6), log(9))", data, "gaussian")
    assert_allclose(rounded.params, expected.params)
    stored = data.assign(c=np.log(data.c).mask(data.c == 0.6, -np.inf))
    found = fit("censored(c, lower=log(0.6), upper=log(9))", stored, "gaussian")
    assert_allclose(found.params, expected.params)
    data = data.assign(
        c=data.c.mask(DATA.index == 1, 0), low=np.where(DATA.index == 1, -np.inf, -1)
    )
    with pytest.raises(ValueError, match="infinite value, first in row 1"):
        fit("censored(log(c), lower=low)", data, "gaussian")
