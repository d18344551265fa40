"""Marginal means by a second variable, of cells, of nested factors and of ordinal fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import fit, misfit_ignored, model, reference_fits
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

pytestmark = misfit_ignored
EMMEANS = reference_fits("emmeans")
TRIAL = "y ~ f * C(visit) + x1 + x2 + (1 | group)"


@pytest.fixture
def data(frame):
    return frame.assign(visit=frame.index % 3)


@pytest.mark.filterwarnings("ignore:Redundant columns")  # as nested factors have
@pytest.mark.parametrize("name", EMMEANS)
def test_against_emmeans(public_table, name):
    case = EMMEANS[name]
    built = model(public_table(case["file"]), case["formula"], case["family"])
    results = built.fit(penalized=False, reml=case["family"] == "gaussian")
    found = results.marginal_means(case["factor"], by=case["by"], which="linear")
    means, pairs = (pd.DataFrame(case[key]).to_numpy() for key in ("means", "contrasts"))
    assert_allclose(found.summary_frame().iloc[:, :2], means, rtol=2e-3, atol=1e-4)
    assert_allclose(found.contrasts()[["coef", "std_err"]], pairs[:, :2], rtol=2e-3, atol=1e-4)
    assert_allclose(found.contrasts()["pvalue_adj"], pairs[:, 2], rtol=0.03, atol=1e-4)


def test_the_tables_are_labelled_and_saved(data):
    results = model(data, TRIAL).fit(penalized=False)
    means = pickle.loads(pickle.dumps(results.marginal_means("f", by="visit")))
    row = pd.DataFrame({"f": ["b", "c"], "visit": 2, "x1": data.x1.mean(), "x2": data.x2.mean()})
    b, c = results.predict(row, effects="zero")
    assert means.summary_frame().loc[("b", 2), "mean"] == pytest.approx(b)
    assert means.contrasts().loc[("b - c", 2), "coef"] == pytest.approx(b - c)
    cells = results.marginal_means("f:C(visit)")
    assert cells.contrasts().loc["b 2 - c 2", "coef"] == pytest.approx(b - c)
    assert ["b", "-", "c", "2"] in [line.split()[:4] for line in str(means).splitlines()]
    chosen = results.marginal_means("f", by={"visit": 2, "x1": [data.x1.mean(), 9]})
    assert chosen.summary_frame()["mean"].iloc[1] == pytest.approx(b) and len(chosen.tidy()) == 6


def test_a_visit_may_be_a_date(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.visit, "D")
    dated, numbered = (
        model(data, f"y ~ f * {term} + (1 | group)").fit(penalized=False).marginal_means("f", by=by)
        for term, by in (("day.dt.day", "day"), ("visit", "visit"))
    )
    assert_allclose(dated.summary_frame(), numbered.summary_frame(), rtol=1e-4)


def test_an_ordinal_response_has_a_row_for_each_of_its_levels_too(data):
    results = model(data.assign(y=data.y.clip(0, 2)), TRIAL, "ordinal").fit(penalized=False)
    row = pd.DataFrame({"f": ["b"], "visit": 2, "x1": data.x1.mean(), "x2": data.x2.mean()})
    means = results.marginal_means("f", by="visit")
    found = means.summary_frame()["mean"].sort_index().xs(("b", 2))
    assert_allclose(found, results.predict(row, effects="zero").iloc[0])
    assert "Response" in str(means)
    assert len(results.plot_effect("f", by="visit").axes[0].lines) == 9
    pyplot.close("all")


def test_a_curve_for_each_level(data):
    results = model(data, "y ~ f * x1 + (1 | group)").fit(penalized=False)
    (ax,) = results.plot_effect("x1", by="f").axes
    for line, level in zip(ax.lines, "abc", strict=True):
        x, y = line.get_data()
        assert_allclose(y, results.predict({"x1": x, "f": [level] * len(x)}, effects="zero"))
        assert line.get_label() == level
    pyplot.close("all")


def test_a_dropped_interaction_is_said_and_debias_estimates_it(data):
    results = fit(data, TRIAL, unpenalized="C(visit)")
    with pytest.warns(ValueWarning, match="dropped the interaction of 'f', 'visit'"):
        results.marginal_means("f", by="visit")
    found = results.debias("f", cov_type="model").marginal_means("f", by="visit").contrasts()
    expected = model(data, TRIAL).fit(penalized=False).marginal_means("f", by="visit").contrasts()
    assert_allclose(found["coef"], expected["coef"], atol=1e-3)
    assert_allclose(found["std_err"] / expected["std_err"], 1.03, atol=0.03)
    assert found.columns.name is None  # which would say "conditional on the selection"


def test_refusals(data):
    results = model(data, TRIAL).fit(penalized=False)
    for by, message in [
        ("x1", "List some"),
        ("f", "compared already"),
        ({"visit": [7]}, "no level 7"),
        ("visits", "Did you mean 'visit'"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.marginal_means("f", by=by)


def test_every_table_has_one_set_of_names(frame):
    results = fit(frame)
    tables = results, results.debias("x1"), results.marginal_means("f"), results.get_margeff()
    for table in tables:
        tidy, own = table.tidy(0.1), table.summary_frame(0.1)
        assert list(tidy.drop(columns="pvalue", errors="ignore")) == [
            "coef",
            "std_err",
            "ci_lower",
            "ci_upper",
        ]
        assert_allclose(tidy.iloc[:, :2], own.iloc[:, :2])
        assert ((tidy.ci_lower < tidy.coef) == (tidy.std_err > 0)).all()
    assert np.isnan(results.get_margeff().tidy().loc["x3", "pvalue"])
