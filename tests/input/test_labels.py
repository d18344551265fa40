"""A column is classified once, whatever its dtype and however often a label occurs."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from helpers import fit, misfit_ignored, model, reference_fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue
from statsmodels.tools.sm_exceptions import CollinearityWarning, EstimationWarning, ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, datasets, families

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]
DATA = datasets.simulate([1.0], n_groups=20, group_size=6, seed=0)
N = len(DATA)
TEXT_TYPES = [object, "string", "category", "string[pyarrow]", pd.ArrowDtype(pyarrow.string())]


def build(values, term="v", **settings):
    values = values if isinstance(values, pd.Series) else pd.Series(np.resize(values, N))
    return model(DATA.assign(v=values), f"y ~ {term} + (1 | group)", "gaussian", **settings)


LABELS = [
    ["0", "1", "2", "3+"],
    ["<18", "18-64", "65+"],
    ["24-", "25+"],
    ["3-", "3", "3+"],
    ["1", "2", "3", "4a"],
    ["K", *map(str, range(1, 13))],
    ["0.5", "1", "2.5", "placebo"],
    ["10%", "20%", "50%"],
    ["10 mg", "20 mg"],
    ["01", "02", "10"],
    [f"{5 * j}-{5 * j + 4}" for j in range(18)],
    [f"S{j}" for j in range(30)],
]


@settings(max_examples=60)
@given(st.sampled_from(LABELS), st.sampled_from(TEXT_TYPES), st.integers(0, 29))
def test_labels_are_a_factor_whichever_is_common(labels, dtype, common):
    values = pd.Series([*labels, *[labels[common % len(labels)]] * (N - len(labels))])
    built = build(values.astype(dtype))
    assert len(built.exog_names) == len(labels)
    assert {name[4:-1] for name in built.exog_names[1:]} < set(labels)


@pytest.mark.slow
@given(
    st.lists(st.sampled_from(["a", " a", "b ", "b", "c"]), min_size=9, max_size=9),
    st.sampled_from(["", "  ", None, ".", ".a", "#NULL!", StataMissingValue(102)]),
)
def test_text_is_the_same_in_every_dtype(cells, blank):
    cells = np.resize(np.array([*"abc", *cells, blank], dtype=object), N)
    clean = pd.Series([c.strip() if c is not blank else None for c in cells], dtype=object)
    formula = "f + I(f == 'b'):x1"
    expected = build(clean, formula.replace("f ", "v "))
    stored = [pd.Series(cells, dtype=object)]
    if not isinstance(blank, StataMissingValue):
        stored += [stored[0].astype(dtype) for dtype in TEXT_TYPES]
    results = expected.fit(penalized=False, robust=False)
    for values in stored:
        built = build(values, formula.replace("f ", "v "))
        assert sorted(built.exog_names) == sorted(expected.exog_names) or values.dtype == "category"
        assert_allclose(
            built.fit(penalized=False, robust=False).fittedvalues, results.fittedvalues, atol=1e-6
        )
        assert_allclose(results.predict(DATA.assign(v=values)).dropna(), results.fittedvalues)


@pytest.mark.slow
@given(
    st.lists(st.integers(1, 999), min_size=3, max_size=6, unique=True),
    st.sampled_from([1, 10, 1000]),
)
def test_numbers_are_the_same_in_every_dtype(whole, divisor):
    values = pd.Series(np.resize(whole, N) / divisor)
    term = f"v + I(v > {sorted(whole)[1] / divisor}) + I(v == {whole[0] / divisor}) + C(v)"
    expected = build(values, term).exog
    dtypes = ["float32", "Float32", "float32[pyarrow]", object, pd.SparseDtype(float)]
    dtypes += ["uint16", "Int16"] * (divisor == 1)
    for stored in [*map(values.astype, dtypes), values.map(repr), " " + values.map(repr)]:
        assert np.array_equal(build(stored, term).exog, expected)


@pytest.mark.parametrize(
    "store",
    [
        lambda ids: pd.DataFrame({"id": pd.array(ids, "Int64")}),
        lambda ids: pd.DataFrame({"id": pd.Series(ids, dtype=object)}),
        lambda ids: pd.DataFrame({"id": [i and str(i) for i in ids]}),
        lambda ids: pd.DataFrame({"id": pd.Series([i and i * 10**6 for i in ids], dtype=object)}),
        lambda ids: {"id": ids},
        lambda ids: polars.DataFrame({"id": ids}),
        lambda ids: pyarrow.table({"id": ids}),
    ],
)
@pytest.mark.parametrize("group", ["id", "C(id)"])
def test_long_ids_keep_their_digits(store, group):
    data, y = store([None, *(2**60 + g for g in DATA.group[1:])]), DATA.y.to_numpy()
    results = BayesAdaptiveLassoGLMM.from_formula(
        f"y ~ 1 + (1 | {group})", data, eval_env={"y": y}
    ).fit()
    assert len(results.random_effects) == 20
    assert_allclose(results.predict(data).dropna(), results.fittedvalues)


def test_long_ids_that_came_as_floats_are_doubted():
    with pytest.warns(ValueWarning, match="too large"):
        model(DATA.assign(group=2.0**60 + 1024 * DATA.group), "y ~ x1 + (1 | group)", "gaussian")


MEASURED = {
    "below a limit": ["<0.1", *(f"{j / 7:.2f}" for j in range(1, 12))],
    "a value label": ["Refused", *map(str, range(50, 80))],
    "a unit": [f"{j} kg" for j in range(50, 60)],
    "money": [f"${j}.50" for j in range(30)],
    "clock times": [f"{j % 24}:{j:02}" for j in range(30)],
    "Stata's dates": [f"{j + 1:02}jan2020" for j in range(30)],
    "spelt dates": [f"March {j + 1}, 2020" for j in range(30)],
    "few decimal commas": ["0,5", "1", "1,5"],
    "a stray code": ["0", "1", "n/a"],
    "negatives in brackets": ["0", "1", "(2)"],
    "a minus at the end": ["0", "1", "2-"],
}


@pytest.mark.parametrize("kind", MEASURED)
def test_a_measurement_never_becomes_dummies_in_silence(kind):
    with pytest.raises((ValueError, ValueWarning), match=r"'v'.*C\(\)"):
        build(MEASURED[kind])
    if len(MEASURED[kind]) > 3:
        with pytest.warns(ValueWarning, match="'v'.*measurements"):
            build(pd.Series(np.resize(MEASURED[kind], N), dtype="category"))
    assert len(build(MEASURED[kind], "C(v)").exog_names) == len(MEASURED[kind])


@pytest.mark.parametrize(
    "pair",
    [
        *[("Yes", "yes"), ("New York", "New  York"), ("AB", "ＡＢ"), ("007", "7")],
        *[("a b", "a\u00a0b"), ("Male", "Male."), ("Male", "<b>Male</b>"), ("Male", "**Male**")],
        *[("Male", "\x1b[1mMale\x1b[0m"), ("Male", "Ma\x07le"), ("a b", "a\tb"), ("1 2", "1\n2")],
    ],
)
@pytest.mark.parametrize("term", ["v", "(1 | v)"])
def test_labels_that_are_probably_one(pair, term):
    with pytest.warns(ValueWarning) as caught:
        build([*pair, "other"], term)
    assert all(repr(label) in str(caught[0].message) for label in pair)


def test_the_order_of_levels():
    assert build(["b", "C", "a"]).exog_names[1:] == ["v[T.a]", "v[T.b]"]
    assert build(["Yes", "no"]).exog_names[1:] == ["v[T.Yes]"]
    assert build(["10", "9", "100"], "C(v)").exog_names[1:] == ["C(v)[T.10]", "C(v)[T.100]"]


@pytest.mark.parametrize("retyped", ["to_timestamp", "zone"])
def test_a_time_of_another_type_is_no_new_group_in_silence(retyped):
    months = pd.period_range("2020-01", periods=20, freq="M")[DATA.group]
    days = months.to_timestamp()
    fitted = months if retyped == "to_timestamp" else days.tz_localize("Europe/Paris")
    results = fit(DATA.assign(group=fitted), "y ~ x1 + (1 | group)", "gaussian")
    with pytest.warns(ValueWarning, match="labels of another type"):
        results.predict(DATA.assign(group=days))
    later = DATA.assign(group=fitted.shift(99, None if retyped == "to_timestamp" else "MS"))
    assert_allclose(results.predict(later), results.predict(DATA.assign(group=0), effects="zero"))


def test_a_new_label_that_is_nearly_an_old_one():
    data = DATA.assign(group=DATA.group.map("{:03}".format))
    results = fit(data, "y ~ x1 + (1 | group)", "gaussian")
    with pytest.warns(ValueWarning, match="label 0,.*new group.*'000'"):
        results.predict(DATA)
    assert_allclose(
        results.predict(data.assign(group="new")), results.predict(data, effects="zero")
    )


@pytest.mark.parametrize("term", ["v", "C(v, Sum)", "C(v, Treatment(2))", "v:x1"])
def test_a_level_without_rows_is_dropped(term):
    values = pd.Series(pd.Categorical(np.resize(list("bcd"), N), list("abcde")))
    expected = build(values.astype(str), term.replace("(2)", "(1)"))
    built = build(values, term)
    assert np.array_equal(built.exog, expected.exog)
    assert built.fit(penalized=False).llf == expected.fit(penalized=False).llf


def test_a_reference_level_that_loses_its_rows():
    data = DATA.assign(v=np.resize(["a", *"bcd" * 3], N))
    data.loc[data.v == "a", "y"] = np.nan
    with pytest.warns(CollinearityWarning, match="'a' is dropped"):
        built = model(data, "y ~ v + (1 | group)", "gaussian")
    assert built.exog_names == ["Intercept", "v[T.c]", "v[T.d]"]
    with pytest.raises(ValueError, match="no row with the reference level 'a'"):
        model(data, "y ~ C(v, Treatment('a')) + (1 | group)", "gaussian")


def test_many_lost_rows_are_reported():
    assert len(build([np.nan, 1, 2, 3, 4], missing="drop").endog) == 96
    with pytest.warns(ValueWarning, match="30 of the 120 rows.*'v' in 30"):
        build([np.nan, 1, 2, 3], missing="drop")


def test_a_stata_file_with_its_missing_codes():
    file = io.BytesIO()
    DATA.assign(x1=DATA.x1.mask(DATA.index == 3)).to_stata(file)
    data = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    built = model(data, "y ~ x1 + (1 | group)", "gaussian", missing="drop")
    assert_allclose(built.exog[:, 1], DATA.x1.drop(3))


def test_groups_as_a_list_of_names_or_a_table():
    data = DATA.assign(h=DATA.index % 6)
    expected = fit(data, "y ~ x1 + (1 | group) + (1 | h)", "gaussian")
    for groups in (["group", "h"], data[["group", "h"]]):
        results = fit(data, "y ~ .", "gaussian", groups=groups)
        assert results.llf == expected.llf
        assert_allclose(results.predict(data), expected.fittedvalues)
    assert (
        len(fit(data, "y ~ x1", "gaussian", groups=data[["group"]].to_numpy()).random_effects) == 20
    )


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"family": "quasibinomial"}, "betabinomial.*cov_type='cluster'"),
        ({"family": "nbinom1"}, "linear in the mean, use family='quasipoisson'"),
        ({"family": "multinomial"}, "no such family"),
        ({"family": "zipoisson"}, "no such family"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"REML": True}, r"fit\(reml=True\)"),
        ({"weights": "x1"}, "precision weights, use var_weights"),
        ({"vc_formula": {}}, "random terms"),
        ({"maxiter": 3}, r"belongs to fit\(\)"),
        ({"zi_formula": "~1"}, "families.ZeroInflated"),
    ],
)
def test_a_hint_leads_to_the_right_model(settings, hint):
    with pytest.raises((ValueError, TypeError), match=hint):
        model(DATA, "y ~ x1 + (1 | group)", **{"family": "gaussian"} | settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("random", "factor"),
    [
        ("(1 | group) + (0 + b | group)", "group"),
        ("(1 + arm | group)", "group"),
        ("(1 + half | pair)", "pair"),
        ("(1 | group) + (1 | copy)", "copy"),
    ],
)
def test_a_covariance_that_is_not_identified(random, factor):
    data = DATA.assign(b=DATA.x1 > 0, arm=DATA.group % 2, half=DATA.index % 2, pair=DATA.index // 2)
    with pytest.warns(EstimationWarning) as caught:
        fit(data.assign(copy=-data.group), f"y ~ x1 + {random}", "gaussian")
    assert any(f"| {factor}) is not identified" in str(w.message) for w in caught)
    fit(data, "y ~ x1 + (1 + b | group) + (1 | pair)", "gaussian")


REFERENCE = [
    case for part in ("fits", "corpus", "models") for case in reference_fits(part).values()
]


@pytest.mark.parametrize("file", sorted({case["file"] for case in REFERENCE}))
def test_the_reference_data_are_read_in_silence(file, public_table):
    data = public_table(file)
    for case in (case for case in REFERENCE if case["file"] == file):
        counts = "+" in case["formula"].split("~")[0]
        built = model(data, case["formula"], families.Binomial() if counts else "gaussian")
        assert len(built.endog) == case["nobs"]
