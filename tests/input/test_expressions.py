"""An expression means what its writer meant, at the fit and for new rows, or is refused."""

import contextlib
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]
RNG, N = np.random.default_rng(0), 120
D = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["y", "x", "z"]).assign(
    g=np.arange(N) // 6,
    k=RNG.integers(1, 5, N),
    b=RNG.random(N) < 0.5,
    c=RNG.random(N) < 0.5,
    f=RNG.choice(list("pqr"), N),
    year=RNG.integers(1990, 2020, N),
)
D = D.assign(dummy=D.b * 1, t=D.k.astype(str), v=D.k.astype(str).replace("4", "4+"))
D = D.assign(**{"x.1": D.z + 1, "x.size": D.z + 2, "class": D.z + 3, "a b": D.z + 4})


def build(term, data=D, **names):
    formula = f"y ~ {term} + (1 | g)"
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, missing="drop", eval_env=names)


def column(term, data=D, **names):
    return build(term, data, **names).exog[:, 1:].squeeze()


MEANINGS = {
    "I(k > 1 & b)": (D.k > 1) & D.b,
    "I(k == 1 | k == 3 & b)": (D.k == 1) | ((D.k == 3) & D.b),
    "I(x > 0 && !b || c)": ((D.x > 0) & ~D.b) | D.c,
    "I(!k > 2)": D.k <= 2,
    "I(~dummy)": 1 - D.dummy,
    "I(dummy & c)": D.b & D.c,
    "I((k & 2) > 0)": D.k.isin([2, 3]),
    "I(-1 < x < 1)": D.x.abs() < 1,
    "I(b + c)": D.dummy + D.c,
    "I(b - c)": D.dummy - D.c,
    "I(-b)": -D.dummy,
    "I((x > 0) + (z > 0))": (D.x > 0) * 1 + (D.z > 0),
    "np.log1p(b)": np.log(2) * D.dummy,
    "np.add(b, c)": D.dummy + D.c,
    "stats::poly(x, 1L, raw=TRUE)": D.x,
    "exp(b)": np.exp(D.dummy),
    "I(-x^2 + 2*z)": 2 * D.z - D.x**2,
    "I(k^-1)": 1 / D.k,
    "I(year^6 / 1e19)": (D.year * 1.0) ** 6 / 1e19,
    "I(k %% 2)": D.k % 2,
    "I(f %in% c('p', 'r'))": D.f != "q",
    "I(k %in% c('1', '2'))": D.k < 3,
    "I(b == TRUE)": D.b,
    "ifelse(f == 'p', t * 2, 0)": np.where(D.f == "p", 2 * D.k, 0),
    "I(t > 2)": D.k > 2,
    "I(t == '2')": D.k == 2,
    "I(k == '2')": D.k == 2,
    "I(v == 2)": D.k == 2,
    "as.numeric(t)": D.k,
    "log(k, 2)": np.log2(D.k),
    "pmin(x, z)": np.minimum(D.x, D.z),
    "scale(x)": stats.zscore(D.x, ddof=1),
    "I((x - mean(x, na.rm=TRUE)) / sd(x))": stats.zscore(D.x, ddof=1),
    "poly(x, 2, raw=T)": np.c_[D.x, D.x**2],
    "x.1": D["x.1"],
    "I(x.size * 2)": D["x.size"] * 2,
    "x.size.clip(0, 1.5)": D["x.size"].clip(0, 1.5),
    "I(class + `a b`)": 2 * D.z + 7,
    "`a b` # not + z, nor (this | one)\n": D["a b"],
    "I(f == '#')  : z + x - I(f == '#'):z": D.x,
    "relevel(factor(k), ref='3')": np.c_[D.k == 1, D.k == 2, D.k == 4],
    "relevel(f, 'q')": np.c_[D.f == "p", D.f == "r"],
    "relevel(factor(dummy), ref = 2)": 1 - D.dummy,
    "relevel(factor(k + 2000), ref = 2002)": np.c_[D.k == 1, D.k == 3, D.k == 4],
    "as.logical(k - 1)": D.k > 1,
    "as.logical(ifelse(b, 'T', 'false'))": D.b,
    "as.character(k)": np.c_[D.k == 2, D.k == 3, D.k == 4],
    "as.double(as.character(factor(k + 5)))": D.k + 5,
    "I(k %in% 1:2)": D.k < 3,
    "k %in% c(1, 3:4)": D.k != 2,
    "I(k %in% -1:1)": D.k == 1,
    "I(k %in% (5 - 1:2))": D.k > 2,
    "I(k %in% (2 * c(1, 2)))": D.k % 2 == 0,
    "I(year %in% seq(1990, 2020, by = 5))": D.year % 5 == 0,
    "I(f.str[0:1] == 'p')": D.f == "p",
    "I(np.c_[x, z][np.r_[:120], 1:2])": D.z,
    "factor(k, levels = 4:1, labels = c('hi', 'hi', 'lo', 'lo'))": D.k < 3,
    "ordered(f)": np.c_[[-1, 0, 1] / np.sqrt(2), [1, -2, 1] / np.sqrt(6)][D.f.map("pqr".index)],
    "bs(x, degree = 1, Boundary.knots = c(-5, 5))": (D.x + 5) / 10,
}


@pytest.mark.parametrize("term", MEANINGS)
def test_meaning(term):
    assert_allclose(column(term), np.asarray(MEANINGS[term], dtype=float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(k & b)", r"\(k > 0\) & b"),
        ("I(k == 1 | 2)", "need conditions"),
        ("I(2 * s(x))", "not part of an expression"),
        ("I(v * 2)", "labels cannot be multiplied"),
        ("I(x == 'high')", "compared with the text 'high'"),
        ("z.index", "no column 'z.index'"),
        ("log(Sepal.Length)", "no column 'Sepal.Length'"),
        ("as.numeric(factor(k))", "codes"),
        ("relevel(f, 'zz')", "no row with the reference level 'zz'"),
        ("dummy + k %in% dummy", "nesting: write a:b"),
        ("(x + z) %in% f", "nesting: write a:b"),
        ("factor(k, labels = c('a', 'b'))", "2 labels for the 4 levels"),
        ("factor(k, exclude = 1)", ": the function got an unexpected keyword argument 'exclude'"),
        ("as.logical(f)", "neither true nor false"),
        ("scale(k * 0 + 0.1)", "constant"),
        ("bs(x, df=100000)", "limit"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        build(term)


@given(st.integers(-3, 6), st.integers(-3, 6), st.sampled_from(["{}:{}", "c({} : {}L)", "({}):{}"]))
def test_a_range_runs_up_or_down_and_holds_both_ends(start, stop, spelling):
    found = column(f"I(x + (k %in% {spelling.format(start, stop)}))")
    assert_allclose(found, D.x + D.k.between(*sorted([start, stop])))


def test_labels_stay_with_the_levels_of_the_fit():
    results = build("factor(k, labels = c('a', 'b', 'c', 'd'))").fit(penalized=False)
    assert results.params.index[-1].endswith("[T.d]")
    assert_allclose(results.predict(D[D.k > 2]), results.fittedvalues[D.k > 2])
    with pytest.raises(ValueError, match="level 5"):
        results.predict(D.assign(k=5))


def test_an_ordered_response():
    def build(response):
        return BayesAdaptiveLassoGLMM.from_formula(f"{response} ~ x + (1 | g)", D, family="ordinal")

    assert_allclose(build("ordered(k)").endog, D.k)
    assert_allclose(build("ordered(f, levels = c('r', 'p', 'q'))").endog, D.f.map("rpq".index))
    with pytest.warns(ValueWarning, match=r"in the order \['p', 'q', 'r'\]"):
        build("as.ordered(f)")
    with pytest.raises(ValueError, match="have no order") as refusal:
        build("factor(f)")
    assert_allclose(
        build(str(refusal.value).partition("response: ")[2]).endog, D.f.map("pqr".index)
    )


def test_messages_name_their_cause():
    glmm, data = BayesAdaptiveLassoGLMM.from_formula, D.assign(day=pd.to_datetime(D.k, unit="D"))
    with pytest.raises(ValueError, match="'day'"):
        build("as.numeric(day)", data)
    with pytest.raises(TypeError, match="re_formula must be a string"):
        glmm("y ~ x", D, groups="g", re_formula=["1", "x"])
    with pytest.raises(ValueError, match=r"ar1\(0 \+ k \| g\) for a latent.*residual='ar1\(k"):
        glmm("y ~ x + ar1(k | g)", D)
    with pytest.warns(ValueWarning, match="freq_weights holds .* no sampling weights"):
        glmm("y ~ x + (1 | g)", D, freq_weights=D.k / 3)


conditions = st.recursive(
    st.sampled_from([("b", "b"), ("k > 2", "(k > 2)"), ("x <= z", "(x <= z)")]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("&|"), inner).map(
            lambda t: (f"{t[0][0]} {t[1]} {t[2][0]}", f"{t[0][1]} {t[1]} {t[2][1]}")
        ),
        inner.map(lambda t: (f"!({t[0]})", f"~({t[1]})")),
    ),
    max_leaves=6,
)


@settings(max_examples=40)
@given(conditions)
def test_conditions_need_no_parentheses(pair):
    assert (column(f"I(1 * ({pair[0]}))") == eval(pair[1], dict(D))).all()


POLY = [[-0.4303767, 0.52311413], [-0.2432564, -0.04743085], [0.8046173, 1.20364368]]
NS = [
    [0.05173027, -0.1363798, 0.08464953],
    [-0.13459486, 0.4678280, -0.29037600],
    [-0.48289269, 0.4548989, 1.02799378],
]


def test_poly_and_ns_are_rs():
    """The values are predict(poly(x, 2), new) and predict(ns(x, df = 3), new) of R 4.2."""
    x = np.resize([1, 2, 4, 7, 11, 16, 22, 29], 8)
    data, new = pd.DataFrame({"x": x, "y": np.sin(x), "g": x % 2}), {"x": [0, 5, 33]}
    for term, expected in {"poly(x, 2)": POLY, "ns(x, df = 3)": NS}.items():
        results = build(term, data).fit(penalized=False, robust=False)
        with pytest.warns(ValueWarning) if "ns" in term else contextlib.nullcontext():
            found = results.predict(new, effects="zero")
        assert_allclose(found, np.c_[np.ones(3), expected] @ results.params, atol=1e-5)


def test_a_missing_value_is_hidden_only_where_the_expression_says_so():
    data = D.assign(x=D.x.mask(D.index == 0), z=D.z.mask(D.index == 1))
    assert_allclose(column("I(x.fillna(0) > z)", data), (data.x.fillna(0) > D.z).drop(1))
    assert_allclose(column("ifelse(is.na(x), 2, x > 0)", data), np.r_[2, D.x[1:] > 0])
    flags = D.assign(b=D.b.astype(object).mask(D.index == 2))
    assert_allclose(column("I(b & k > 1)", flags), (D.b & (D.k > 1)).drop(2))


@pytest.mark.parametrize("term", ["sqrt(x + 1.5)", "I(log(x + 1.5) > 0)"])
def test_rows_lost_to_a_transform_are_reported(term):
    with pytest.warns(ValueWarning, match=rf"x \+ 1.5.* in {(D.x < -1.5).sum()} of the") as caught:
        assert len(column(term)) == (D.x > -1.5).sum()
    assert caught[0].filename == __file__


def winsorized(values):
    return values.clip(*np.quantile(values, [0.1, 0.9]))


FROZEN = [
    "I(x - x.mean())",
    "I(x / max(abs(x)))",
    "I(x > np.median(x))",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "C(f, levels=sorted(set(f)))",
    "I(x - table.z.mean() * weights[0])",
    "f.map(scores)",
    "I(v + '!')",
    "poly(x, 3):f",
    "t.str.len().add(x)",
]
REFUSED = [
    "zscore(x)",
    "x.rank()",
    "x.cumsum()",
    "winsorized(x)",
    "pd.qcut(x, 3)",
    "x.groupby(g).transform('mean')",
    "I(x * outside['z'])",
]


@pytest.fixture(scope="module")
def fits():
    names = {"zscore": stats.zscore, "winsorized": winsorized, "pd": pd, "table": D.head(50).copy()}
    names |= {"weights": [2.0], "scores": {"p": 1.0, "q": 5.0, "r": 2.0}, "outside": dict(D)}
    found = {term: build(term, **names).fit(penalized=False) for term in FROZEN + REFUSED}
    names["weights"][0], names["scores"]["p"], names["table"]["z"] = 9, 9, 9
    return found


@settings(max_examples=10)
@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=N - 1))
def test_any_rows_get_their_fitted_values_or_a_refusal(fits, rows):
    new = D.iloc[rows].assign(
        t=lambda d: d.k, v=lambda d: pd.read_csv(io.StringIO(d.to_csv())).v.values
    )
    for term in FROZEN:
        assert_allclose(fits[term].predict(new), fits[term].fittedvalues.iloc[rows], atol=1e-9)
    for term in REFUSED:
        with pytest.raises(ValueError, match="cannot be computed for new rows"):
            fits[term].predict(new)


def test_the_training_table_itself_can_always_be_predicted(fits):
    for term in FROZEN + REFUSED[:-1]:
        assert_allclose(pickle.loads(pickle.dumps(fits[term])).predict(D), fits[term].fittedvalues)


@pytest.mark.parametrize(
    "term", ["name.map(lookup)", "I(x - people.x.mean())", "I(x * people.x[:120].values)"]
)
def test_remove_data_saves_no_table_of_the_callers(term):
    people = pd.concat([D, D]).assign(name=[f"PATIENT {i}" for i in range(2 * N)])
    data, lookup = people[:N], people.set_index("name")["z"]
    results, file = (
        build(term, data, people=people, lookup=lookup).fit(penalized=False),
        io.BytesIO(),
    )
    results.save(file, remove_data=True)
    assert b"PATIENT" not in file.getvalue() and D.x[:1].to_numpy().tobytes() not in file.getvalue()
    loaded = pickle.loads(file.getvalue())
    if "mean" in term:
        assert_allclose(loaded.predict(data[:3]), results.fittedvalues[:3])
    else:
        with pytest.raises(ValueError, match="not saved"):
            loaded.predict(data)


@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=4, constraints='center')", "ns(x, 3)"])
def test_a_spline_goes_on_in_a_line(term):
    results = build(term).fit(penalized=False)
    for edge, side in [(D.x.max(), 1), (D.x.min(), -1)]:
        with pytest.warns(ValueWarning, match="straight line"):
            values = results.predict(
                {"x": edge + side * np.array([-1e-5, 0, 1, 2])}, effects="zero"
            )
        assert_allclose(np.diff(values) / [1e-5, 1, 1], values[3] - values[2], rtol=1e-3)


def test_dropped_terms_need_no_column():
    data = D.assign(y=D.y + 2 * D.x)
    results = build("x + log(k) * f + bs(z, df=4)", data).fit()
    assert results.selected == ["x"]
    for new in (data[["x", "g"]], data.assign(f="unseen", z=np.nan)):
        assert_allclose(results.predict(new), results.fittedvalues)
    exog = data[["z", "x"]].assign(const=1)
    arrays = BayesAdaptiveLassoGLMM(data.y, exog, data.g).fit()
    for new in (exog.drop(columns="z"), exog.assign(z=np.nan).to_numpy()):
        assert_allclose(arrays.predict(new, groups=data.g), arrays.fittedvalues)
    assert results.predict(data.assign(x=np.nan)).isna().all()


def test_arithmetic_in_cbind():
    built = BayesAdaptiveLassoGLMM.from_formula(
        "cbind (5 - k, k - b) ~ x + (1 | g)", D, family="binomial"
    )
    assert_allclose(built.endog, (5 - D.k) / (5 - D.dummy))


def test_too_many_random_effects_are_refused_before_they_are_made():
    wide = pd.DataFrame(
        {"y": np.arange(40_000.0), "g": np.arange(40_000) % 9, "h": np.arange(40_000) // 50}
    )
    tracemalloc.start()
    with pytest.raises(ValueError, match="the limit is 20"):
        build("(0 + C(h) | g)", wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 800 * 8 / 5
