"""Data as users bring it."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
from helpers import FORMULA, assert_same, fit, misfit_ignored, model
from numpy.testing import assert_allclose
from statsmodels.tools import sm_exceptions as warn

from glmmvb import BayesAdaptiveLassoGLMM, datasets, updaters

DAY = pd.Timestamp("2020-01-01")


@pytest.mark.parametrize(
    "index",
    [
        lambda n: np.arange(n) % 7,
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, np.arange(n)]),
    ],
)
def test_rows_follow_the_users_order_and_index(frame, index):
    clean, order = fit(frame), np.random.default_rng(0).permutation(len(frame))
    shuffled = frame.iloc[order].set_axis(index(len(frame)))
    results = fit(shuffled)
    assert_same(results, clean)
    for rows in (
        results.fittedvalues,
        results.predict(shuffled),
        results.resid_pearson,
        results.simulate(),
    ):
        assert rows.index.equals(shuffled.index)
    assert_allclose(results.fittedvalues, clean.fittedvalues.iloc[order], rtol=1e-6)


SAME = {
    "text groups": lambda d: d.assign(group="g" + d.group.astype(str)),
    "unused categories": lambda d: d.assign(group=pd.Categorical(d.group, range(-5, 60))),
    "float groups": lambda d: d.assign(group=d.group / 3),
    "date groups": lambda d: d.assign(group=DAY + pd.to_timedelta(d.group, "D")),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.assign(x1=" " + d.x1.map(repr), y=d.y.astype(str)),
    "narrow": lambda d: d.astype({"y": "uint8", "group": "int8"}),
    "polars": lambda d: polars.from_pandas(d),
    "polars categories": lambda d: polars.from_pandas(d).cast({"f": polars.Categorical}),
    "dict": lambda d: {name: d[name].tolist() for name in d},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAME)
def test_the_same_fit_from_other_types(frame, kind):
    data = SAME[kind](frame)
    results = fit(data)
    assert_same(results, fit(frame))
    assert_allclose(results.predict(data), results.fittedvalues)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns_with_missing_values(frame, backend):
    frame = frame.assign(flag=frame.x3 > 0, dose=frame.index % 3)
    data, formula = frame.convert_dtypes(dtype_backend=backend), FORMULA + " + flag + C(dose)"
    for row, name in enumerate(["y", "x1", "f", "group", "flag", "dose"]):
        data.loc[row * 9, name] = pd.NA
    dropped = model(data, formula, missing="drop").fit()
    assert_same(dropped, fit(frame.drop(range(0, 54, 9)), formula))


@misfit_ignored
def test_series_are_paired_by_their_index(frame):
    clean = fit(frame, offset="x3")
    assert_same(
        fit(frame, "y ~ x1 + x2 + x3 + f", groups=frame.group[::-1], offset=frame.x3[::-1]), clean
    )
    exog = sm.add_constant(frame[["x1", "x2"]])
    fits = [
        BayesAdaptiveLassoGLMM(frame.y[::step], exog, frame.group[::step]).fit() for step in (1, -1)
    ]
    assert_same(*fits)
    with pytest.raises(ValueError, match="index of offset does not match"):
        model(frame, offset=frame.x3.set_axis(frame.index + 1000))
    with pytest.raises(ValueError, match=r"groups has shape \(3,\)"):
        BayesAdaptiveLassoGLMM(frame.y, exog, [1, 2, 3])


@misfit_ignored
def test_a_series_beside_data_without_an_index_is_paired_by_position(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    clean = fit(shuffled, "y ~ x1 + x2 + (1 | group)")
    exog = sm.add_constant(shuffled[["x1", "x2"]].to_numpy())
    results = BayesAdaptiveLassoGLMM(
        shuffled.y.to_numpy(), exog, shuffled.group, family="poisson"
    ).fit()
    assert_allclose(results.predict(exog, groups=shuffled.group), clean.fittedvalues)
    for data in (polars.from_pandas(shuffled), shuffled.to_dict("list")):
        assert_same(fit(data, "y ~ x1 + x2", groups=shuffled.group.rename("other")), clean)


def test_two_spellings_of_one_accent_are_one_label(frame):
    accent = np.where(frame.index % 2, "\u00e9", "e\u0301")
    assert_same(
        fit(frame.assign(group=frame.group.astype(str).astype(object) + accent)), fit(frame)
    )


def test_subset_applies_to_everything(frame):
    rows = frame.x3 > -1
    expected = fit(frame[rows], offset="x3")
    for subset in (rows, rows.to_numpy(), frame.index[rows]):
        assert_same(fit(frame, subset=subset, offset=frame.x3.to_numpy()), expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.round(2).astype(str).str.replace(".", ","), r"'x1'.*'-?\d,\d+'.*decimal=','"),
        (lambda x: x.astype(object).mask(x.index == 3, "."), r"'x1'.*'\.'.*na_values"),
        (lambda x: x.astype(str).mask(x.index == 3, "n/a"), r"'x1'.*'n/a'.*na_values"),
        (lambda x: DAY + pd.to_timedelta(x.index, "D"), "'x1'.*2020-01-01.*Convert"),
        (lambda x: (DAY + pd.to_timedelta(x.index % 9, "D")).date, "'x1'.*2020-01-01.*Convert"),
        (
            lambda x: (DAY + pd.to_timedelta(x.index % 9, "D")).astype(str),
            "'x1'.*2020-01-01.*Convert",
        ),
        (lambda x: x.astype(str).mask(x.index == 3, "(0.5)"), "'x1'.*0.5.*plain number"),
        (lambda x: x * np.nan, "'x1' is missing .* every row"),
        (lambda x: x.mask(x.index == 3, np.inf), "'x1' has an infinite value"),
    ],
)
def test_bad_columns_are_named(frame, spoil, message):
    frame["x1"] = spoil(frame.x1)
    with pytest.raises(ValueError, match=message):
        model(frame)
    with pytest.raises(ValueError, match=message):
        BayesAdaptiveLassoGLMM(frame.y, frame[["x1", "x2"]], frame.group)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize("name", ["y", "x1", "x2", "f", "group", "z", "t"])
def test_missing_values_drop_the_row_everywhere(frame, name):
    frame = frame.assign(z=frame.x3, t=frame.x3 / 10)
    spline = "bs(x2, knots=[0], lower_bound=-5, upper_bound=5)"
    formula, rows = f"y ~ x1 + {spline} + f + (z || group)", [*range(6), 50]
    clean = fit(frame.drop(rows), formula, offset="t")
    frame[name] = frame[name].mask(frame.index.isin(rows))
    results = fit(frame, formula, offset="t")
    assert_same(results, clean)
    assert (
        results.fittedvalues.index.equals(clean.fittedvalues.index)
        and 0 not in results.random_effects
    )
    assert "Rows dropped (missing):  7" in str(results.summary())
    with pytest.raises(ValueError, match=rf"{name}\b.* is missing \(NaN\) in 7 rows"):
        model(frame, formula, offset="t", missing="raise")


def test_a_comparison_does_not_hide_a_missing_value(frame):
    frame.loc[3, "x1"] = np.nan
    assert len(model(frame, "y ~ I(x1 > 0) + (1 | group)", missing="drop").endog) == len(frame) - 1
    assert len(model(frame, "y ~ x1.fillna(0) + (1 | group)", missing="drop").endog) == len(frame)


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        (lambda d: d[:0], "poisson", "no rows"),
        (lambda d: d.assign(x1=d.x1[::2], x2=d.x2[1::2]), "poisson", "No rows are left"),
        (lambda d: d.assign(group=1), "poisson", "single group"),
        (lambda d: d.assign(y=2), "gaussian", "'y' is constant"),
        (lambda d: d.assign(y=d.y - 1), "poisson", "poisson family.* -1"),
        (lambda d: d.assign(y=d.y + 0.5), "negativebinomial", r"negativebinomial family.*\.5"),
        (lambda d: d.assign(y=1 + (d.y > 0)), "binomial", "binomial family.* 2"),
        (lambda d: d, "gamma", "gamma family.* 0"),
        (lambda d: d.assign(y=d.f), "binomial", "two levels"),
        (lambda d: d.assign(y=d.f), "gaussian", "'y' must be numeric"),
        (lambda d: d, "poison", "Did you mean 'poisson'"),
        (lambda d: d, sm.families.InverseGaussian(), "InverseGaussian"),
        (lambda d: d, sm.families.Gamma(), "InversePower link"),
        (lambda d: d, sm.families.Binomial(sm.families.links.Cauchy()), "Cauchy link"),
        (lambda d: d.rename(columns={"x1": "X1"}), "poisson", "Did you mean 'X1'"),
        (lambda d: d.rename(columns={"x3": "x1"}), "poisson", "more than one column named 'x1'"),
    ],
)
def test_errors_name_their_cause(frame, change, family, message):
    with pytest.raises(ValueError, match=message):
        model(change(frame), family=family).fit(penalized=False)


def test_misspelt_arguments(frame):
    with pytest.raises(TypeError, match="Did you mean 'unpenalized'"):
        model(frame, unpenalised=["x1"])
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        model(frame).fit(max_iter=3)
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        model(frame, unpenalized=["x11"])
    with pytest.raises(ValueError, match="Did you mean 'paper'"):
        model(frame).fit(method="papr")
    with pytest.raises(ValueError, match="exposure must be positive"):
        model(frame, exposure="x1")
    with pytest.raises(ValueError, match="freq_weights must be 0 or more"):
        model(frame, freq_weights="x1")


def test_a_statsmodels_family_brings_its_link(frame):
    family = sm.families.Binomial(sm.families.links.CLogLog())
    assert model(frame.assign(y=frame.y > 1), family=family).family.link == "cloglog"


@pytest.mark.parametrize(
    ("code", "success"),
    [
        (lambda y: y, "True"),
        (lambda y: y.map({False: "no", True: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({False: "well", True: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_two_level_responses(frame, code, success):
    results = fit(frame.assign(y=code(frame.y > 1)), family="binomial")
    assert_same(results, fit(frame.assign(y=(frame.y > 1) * 1), family="binomial"))
    assert ["Success:", success] in [
        line.split()[:2] for line in str(results.summary()).splitlines()
    ]


@pytest.mark.parametrize("penalized", [True, False])
@pytest.mark.parametrize("values", [0.1, 0.0, "same", lambda d: 3 - 2 * d.x1])
def test_redundant_columns(frame, values, penalized):
    with pytest.warns(warn.CollinearityWarning, match="extra"):
        results = model(frame.assign(extra=values), FORMULA + " + extra").fit(penalized=penalized)
    assert results.params.filter(like="extra").tolist() == [0]
    assert_allclose(
        results.fittedvalues, model(frame).fit(penalized=penalized).fittedvalues, rtol=1e-6
    )


def test_a_sum_of_unpenalized_columns_is_redundant(frame):
    with pytest.warns(warn.CollinearityWarning, match="extra"):
        results = model(frame.eval("extra = x1 + x2"), FORMULA + " + extra").fit(penalized=False)
    assert results.params["extra"] == 0
    assert_allclose(results.fittedvalues, model(frame).fit(penalized=False).fittedvalues, rtol=1e-6)


def test_a_duplicate_among_more_columns_than_rows():
    data = datasets.simulate([1, *[0] * 299], n_groups=40, seed=0)
    with pytest.warns(warn.CollinearityWarning, match="'copy'"):
        results = fit(data.assign(copy=5 - data.x1), "y ~ . + (1 | group)", "gaussian")
    assert results.selected == ["x1"]
    with pytest.raises(ValueError, match="unpenalized columns are too many"):
        results.model.fit(penalized=False)


def test_an_empty_cell_and_a_level_in_dropped_rows(frame):
    frame["h"] = np.where((frame.x3 > 0) & (frame.f != "c"), "v", "u")
    with pytest.warns(warn.CollinearityWarning, match=r"f\[T.c\]:h\[T.v\]"):
        model(frame, "y ~ x1 + f * h + (1 | group)").fit(penalized=False)
    frame.loc[0, ["f", "y"]] = "z", np.nan
    with pytest.warns(warn.CollinearityWarning, match=r"f\[T.z\]"):
        results = fit(frame)
    assert "f[T.z]" not in results.params
    with pytest.raises(ValueError, match="level 'z'"):
        results.predict(frame)


@pytest.mark.parametrize("penalized", [True, False])
@pytest.mark.parametrize("kind", ["rare dummy", "reference level", "complete"])
def test_separation_is_reported(penalized, kind):
    data = datasets.simulate([1.0, 0.0], family="binomial", seed=0)
    rare = data.index.isin(data.index[data.y == 1][:6])
    data["s"] = {
        "rare dummy": rare * 1.0,
        "reference level": np.where(rare, "a", np.where(data.x2 > 0, "b", "c")),
        "complete": (2 * data.y - 1) * (0.1 + data.x2.abs()),
    }[kind]
    with pytest.warns(warn.ModelWarning) as caught:
        results = model(data, "y ~ x1 + s + (1 | group)", "binomial").fit(penalized=penalized)
    assert any(
        w.category is warn.PerfectSeparationWarning and "'s'" in str(w.message) for w in caught
    )
    assert np.isfinite([*results.params, *results.bse[results.params != 0], results.llf]).all()
    assert "Separation" in str(results.summary())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_clusters_of_one_row_are_not_identified(family):
    data = datasets.simulate([1.0, 0], n_groups=300, group_size=1, family=family, seed=0)
    with pytest.warns(warn.ModelWarning) as caught:
        results = fit(data, "y ~ . + (1 | group)", family)
    assert any("not identified" in str(w.message) for w in caught)
    assert results.selected == ["x1"] and np.isfinite(results.bse[:2]).all()


def test_one_giant_cluster_beside_single_rows():
    data = datasets.simulate(
        [0.5, 0], n_groups=3000, group_size=1, family="poisson", variance=0.3, seed=0
    )
    data["y"] = np.where(
        data.index < 2800, np.random.default_rng(0).poisson(np.exp(data.x1 / 2)), data.y
    )
    results = fit(data.assign(group=data.group.clip(lower=2799)), "y ~ . + (1 | group)")
    assert results.converged and results.params["x1"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_variance_of_zero_gives_the_glm(family):
    one = datasets.simulate([1.0], n_groups=1, group_size=30, family=family, variance=0, seed=0)
    data = pd.concat([one.assign(group=g) for g in range(8)])
    with pytest.warns(warn.EstimationWarning, match="boundary"):
        results = model(data, "y ~ x1 + (1 | group)", family).fit(penalized=False)
    glm = sm.GLM(data.y, sm.add_constant(data.x1), getattr(sm.families, family.title())()).fit()
    assert results.converged and results.cov_re.iloc[0, 0] < 1e-8
    assert_allclose(results.params, glm.params, atol=1e-4)


@misfit_ignored
def test_dispersion_is_reported_when_it_does_not_fit(frame):
    rng = np.random.default_rng(0)
    with pytest.warns(warn.EstimationWarning, match="Poisson family fits"):
        fit(frame.assign(y=rng.binomial(8, 0.2 + frame.group / 80)), family="negativebinomial")
    inflated = model(frame.assign(y=frame.y * 6))
    assert "negativebinomial" in str(inflated.fit().summary())
    assert "negativebinomial" in str(inflated.fit(robust=False).summary())
    assert "negative" not in str(fit(frame).summary())


def test_the_dot_leaves_out_columns_with_a_role(frame):
    frame = frame.assign(id=frame.index, t=1.0, w=1, o=0.0, other=frame.group // 4)
    formula = "y ~ . - id + offset(o) + (1 | other)"
    built = model(frame, formula, groups=frame.group, exposure="t", freq_weights="w")
    assert built.exog_names == ["Intercept", "f[T.b]", "f[T.c]", "x1", "x2", "x3"]


def test_five_thousand_terms():
    data = datasets.simulate([2.0, *[0] * 4999], n_groups=20, seed=0)
    results = fit(data, f"y ~ {' + '.join(data.columns[2:])} + (1 | group)", "gaussian")
    assert results.selected == ["x1"] and len(results.params) == 5001


def test_awkward_names(frame):
    names = {
        "x1": "<b>dose</b> & 5%",
        "x2": "C",
        "x3": "__import__('os').abort()",
        "f": "Q",
        "y": "größe y",
    }
    data, clean = frame.rename(columns=names), fit(frame)
    for terms in [".", """Q("<b>dose</b> & 5%") + C + Q("__import__('os').abort()") + C(Q("Q"))"""]:
        results = fit(data, f'Q("größe y") ~ {terms} + (1 | group)')
        assert_allclose(results.predict(data), clean.fittedvalues)
        assert (
            "<b>" not in (page := results.summary().as_html())
            and "&lt;b&gt;dose&lt;/b&gt; &amp; 5%" in page
        )
        latex = results.summary().as_latex().replace(r"\allowbreak{}", "")
        assert r"\textless{}/b\textgreater{} \& 5\%" in latex


def test_nothing_that_the_user_passed_is_changed(frame):
    frame.loc[0, "x1"] = np.nan
    before, start = frame.copy(), np.full(6, 0.1)
    built = model(frame)
    first = built.fit(start_params=start)
    pd.testing.assert_frame_equal(frame, before)
    frame["x1"] *= 2
    assert (start == 0.1).all() and built.fit(start_params=start).params.equals(first.params)


CSV = {
    "byte-order mark": (lambda d: "\ufeff" + d.to_csv(index=False), {}, None),
    "padded cells": (
        lambda d: "y,group,x1,x2,x3,f\n" + d.to_csv(index=False, header=False).replace(",", " , "),
        {},
        None,
    ),
    "empty rows": (lambda d: d.to_csv(index=False).replace("\n", "\n,,,,,\n\n", 9), {}, None),
    "european": (
        lambda d: d.to_csv(index=False, sep=";", decimal=","),
        {"sep": ";", "decimal": ","},
        None,
    ),
    "decimal commas": (
        lambda d: d.to_csv(index=False, sep=";", decimal=","),
        {"sep": ";"},
        "'x1'.*decimal",
    ),
    "semicolons": (lambda d: d.to_csv(index=False, sep=";"), {}, "no column 'y'.*sep="),
    "padded header": (
        lambda d: d.to_csv(index=False).replace(",", ", "),
        {},
        "no column 'x1'.*strip",
    ),
}


@pytest.mark.parametrize("kind", CSV)
def test_csv_variants(frame, kind):
    write, options, message = CSV[kind]
    data = pd.read_csv(io.BytesIO(write(frame).encode()), **options)
    if message is None:
        assert_same(fit(data), fit(frame))
    else:
        with pytest.raises(ValueError, match=message):
            model(data)


REFUSALS = """
import resource
import numpy as np, pandas as pd
from glmmvb import BayesAdaptiveLassoGLMM
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
n = 100_000
data = pd.DataFrame(np.random.default_rng(0).random((n, 41))).add_prefix("x")
data = data.assign(g=np.arange(n) % 50, id=np.arange(n))
data = data.assign(a=np.arange(n) // 2, b=np.arange(n) % 30011)
wide = lambda k: " + ".join(f"x{j + 1}" for j in range(k))
powers = [f"({wide(40)})**6", f"({wide(20)})**6", f"({wide(20)})**4"]
for terms in ["C(id)", *powers, "(x1 + x2 | a) + (x1 + x2 + x3 | b)"]:
    try:
        BayesAdaptiveLassoGLMM.from_formula(f"x0 ~ {terms} + (1 | g)", data).fit()
    except ValueError as error:
        print(str(error).splitlines()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_refusals_under_a_cap_on_memory_and_time():
    lines = subprocess.run(
        [sys.executable, "-c", REFUSALS], capture_output=True, text=True, check=True
    ).stdout
    expected = ["C(id)", "**6", "With the term x", "memory limit", "'b' is crossed"]
    assert len(lines.splitlines()) == len(expected)
    assert all(part in line and "limit" in line for part, line in zip(expected, lines.splitlines()))


def test_running_out_of_memory_in_a_fit_is_explained(frame):
    class Greedy(updaters.ShapeUpdater):
        def update(self, state):
            raise MemoryError

    with pytest.raises(ValueError, match="240 rows, 6 columns and 40 random effects.*memory"):
        model(frame).fit(updaters=[Greedy()])
