"""What the summary shows, and how it is laid out."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import fit, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.iolib import summary2
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import datasets, summary_col
from glmmvb._display.summary import Summary
from glmmvb._display.table import facts_table, table


def rows(summary):
    return [line.split() for line in str(summary).splitlines()]


def test_every_format_has_the_estimates_and_the_condition(frame):
    results = fit(frame)
    summary = results.summary()
    for text in (str(summary), summary.as_html(), summary._repr_html_(), summary.as_latex()):
        text = " ".join(text.split())
        for part in ("quadrature", "Threshold", "Std.Dev.", "allow for the term"):
            assert part in text
        assert f"{results.params['x1']:.4f}" in text and f"{results.bse['x1']:.4f}" in text
        assert "Scale" not in text and "Shrinkage" not in text
    normal = fit(datasets.simulate([1.0], seed=0), "y ~ x1 + (1 | group)", "gaussian")
    assert re.search(rf"Scale: +{normal.scale:.4f}", str(normal.summary()))


def test_of_many_dropped_terms_the_nearest_are_shown():
    data = datasets.simulate([1.0, *[0] * 999], seed=0)
    results = fit(data.assign(x1=data.x1 * 1e9), "y ~ . + (1 | group)", "gaussian")
    text, evidence = str(results.summary()), results.evidence.drop("x1")
    assert len(text.splitlines()) < 37 and max(map(len, text.splitlines())) <= 80
    assert "5 of 999" in text and "994 dropped" in text and f"{results.params['x1']:.3e}" in text
    nearest = evidence.eval("statistic / threshold").nlargest(5).index
    expected = evidence.loc[nearest, ["statistic", "threshold"]].round(2)
    shown = results.summary().tables[-1]
    assert list(shown.index) == list(nearest)
    assert shown[["Chi2", "Threshold"]].astype(float).to_numpy() == pytest.approx(expected.values)
    assert len(results.summary(show_dropped=True).tables[-1]) == 999
    assert "Threshold\n" not in str(results.summary(show_dropped=False))


@misfit_ignored
def test_a_factor_has_one_test(frame):
    results, names = fit(frame).refit(), ["f[T.b]", "f[T.c]"]
    beta = results.params[names]
    statistic = beta @ np.linalg.solve(results.cov_params().loc[names, names], beta)
    assert ["f", "2", ">999", f"{statistic / 2:.2f}", "<0.001"] in rows(results.summary())
    normal = model(frame[:48], family="gaussian").fit(penalized=False, reml=True)
    _, _, df, value, p = next(row for row in rows(normal.summary()) if row[:2] == ["f", "2"])
    assert float(p) == pytest.approx(stats.f.sf(float(value), 2, float(df)), abs=0.001)


def test_a_refit_names_what_was_dropped(frame):
    assert ["x3"] in rows(fit(frame).refit().summary())


def test_names_and_title(frame):
    results = fit(frame)
    shown = results.summary(xname=list("ABCDEF"), yname="Visits", title="Table 2")
    assert list(shown.tables[1].index) == list("ABCDE") and list(shown.tables[-1].index) == ["F"]
    assert rows(shown)[0] == ["Table", "2"] and rows(shown)[2][2] == "Visits"
    assert ["Site", "2"] in [row[:2] for row in rows(results.summary(xname={"f": "Site"}))]
    for xname, message in [(["A"], "each of the 6"), ({"x11": "A"}, "Did you mean 'x1'")]:
        with pytest.raises(ValueError, match=message):
            results.summary(xname=xname)


def test_uncorrelated_effects_are_not_said_to_have_a_correlation():
    data = datasets.simulate([1.0], n_groups=30, seed=0)
    data["w"] = np.resize([-2, -1, 0, 1, 2], 150)
    data["y"] -= data.w * (data.w * data.y).groupby(data.group).transform("sum") / 10
    with pytest.warns(EstimationWarning, match="A variance is zero for 'group'"):
        fit(data, "y ~ 1 + (1 + w || group)", "gaussian")


def test_summary_col_leaves_a_dropped_term_blank():
    data = datasets.simulate([1.0, 0.0], seed=0)
    ours, theirs = fit(data, "y ~ . + (1 | group)", "gaussian"), sm.OLS(data.y, data[["x2"]]).fit()
    cells = summary_col([ours, theirs], stars=True).tables[0]
    assert cells.loc["x1"].tolist() == [f"{ours.tidy().loc['x1', 'coef']:.4f}***", ""]
    row = list(cells.index).index("x2")  # the order depends on the version of statsmodels
    assert cells.iloc[row : row + 2, 0].tolist() == ["", ""]
    assert cells.iloc[row + 1, 1] == f"({theirs.bse['x2']:.4f})"
    assert cells.loc["R-squared"].iloc[0] == ""


def test_statsmodels_own_summary_col_is_untouched_and_takes_our_results():
    assert summary2._col_params.__module__ == summary2.__name__
    assert not hasattr(summary2._col_params, "register")
    ours = fit(datasets.simulate([1.0, 0.0], seed=0), "y ~ . + (1 | group)", "gaussian")
    cells = summary2.summary_col([ours]).tables[0].iloc[:, 0]
    assert (cells["x1"], cells["x2"]) == (f"{ours.params['x1']:.4f}", "0.0000")


def test_summary_col_passes_its_options_on():
    ours = fit(datasets.simulate([1.0, 0.0], seed=0), "y ~ . + (1 | group)", "gaussian")
    options = {"info_dict": {"N": lambda r: f"{r.nobs:.0f}"}, "regressor_order": ["x2"]}
    cells = summary_col(ours, "%.1f", **options).tables[0].iloc[:, 0]
    assert cells.tolist()[:2] == ["", ""] and cells.index[0] == "x2"
    assert (cells["x1"], cells["N"]) == (f"{ours.tidy().loc['x1', 'coef']:.1f}", "500")


NAMES = st.text("ab_ $&%β<[*", min_size=1, max_size=120).filter(str.strip)


@settings(max_examples=60)
@given(st.lists(NAMES, min_size=1, max_size=4), st.integers(1, 15), NAMES)
def test_text_stays_within_80_columns_and_loses_nothing(names, width, fact):
    cells = [[f"{i}.{j:02}e-100" for j in range(width)] for i in range(len(names))]
    body = table("Table", ["", *map(str, range(width))], [[n, *c] for n, c in zip(names, cells)])
    text = str(Summary(fact, [facts_table({"One": fact, "Two": "2"}), body], [fact]))
    assert max(map(len, text.splitlines())) <= 80
    assert all(text.split().count(cell) == 1 for row in cells for cell in row)
    assert all("".join(name.split()) in "".join(text.split()) for name in [*names, f"One:{fact}"])


def test_latex_escapes_names_and_lets_a_long_table_break():
    short = Summary("", [table("", ["", "a"], [["*β ≥ 5%", "1"]])], []).as_latex()
    assert r"{*}$\beta$ $\geq$ 5\% & 1" in short and r"\begin{table}" in short
    long = Summary("", [table("", ["", "a"], [["x" * 100, "1"]] * 70)], []).as_latex()
    assert r"\begin{table}" not in long and long.count(r"\begin{tabular}{p{") == 4


@misfit_ignored
def test_a_design_effect_is_shown_where_it_has_raised_a_threshold():
    data = datasets.simulate([0.5, 0, 0, 0], family="negativebinomial", intercept=2, seed=0)
    results = fit(data, "y ~ . + (1 | group)")
    shown = results.summary().tables[-1]["Design effect"].astype(float)
    assert shown.to_numpy() == pytest.approx(
        results.evidence.design_effect[shown.index].values, abs=0.005
    )
    assert shown.min() > 2
