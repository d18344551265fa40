"""Formulas and tables that are easily misread."""

import ast
import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, families, updaters

glmm = BayesAdaptiveLassoGLMM.from_formula
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def table(groups=20, rows=9):
    rng, n = np.random.default_rng(0), groups * rows
    data = pd.DataFrame({"g": np.arange(n) // rows, "t": np.arange(n) % rows})
    data[["x", "z"]], data["f"] = rng.normal(size=(n, 2)), np.resize(list("abc"), n)
    eta = 0.7 * data.x + 0.5 * (data.f == "b") + rng.normal(0, 0.6, groups)[data.g]
    data = data.assign(y=eta + rng.normal(size=n), k=rng.poisson(np.exp(eta)), m=rng.poisson(3, n))
    return data.assign(time=rng.exponential(np.exp(-eta)), e=rng.random(n) < 0.8)


DATA = table()


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x:I(y > 0)", {}),
        ("exp(y) ~ x + y", {}),
        ("y ~ s(y)", {}),
        ("y ~ x + (0 + I(y - mean(y)) | g)", {}),
        ("I(y - z) ~ z + I(y^2)", {}),
        ("y ~ x", {"dispersion_formula": "~ abs(y)"}),
        ("k ~ x + offset(log(k + 1))", {"family": "poisson"}),
        ("cbind(k, m) ~ I(k / (k + m))", {"family": "binomial"}),
    ],
)
def test_the_response_cannot_be_in_a_term(formula, options):
    with pytest.raises(ValueError, match="is also among the terms.*lagged"):
        glmm(formula + " + (1 | g)", DATA, **options)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(y - z) ~ z", "gaussian"),
        ("y ~ y.groupby(g).shift(1)", "gaussian"),
        ("cbind(k, m) ~ log(k + m)", "binomial"),
        ("cbind(k, n - k) ~ n", "binomial"),
    ],
)
def test_a_baseline_a_lag_or_a_total_may_be(formula, family):
    assert glmm(formula + " + (1 | g)", DATA.eval("n = k + m"), family=family).exog.shape[1] == 2


@pytest.mark.parametrize("term", ["te(x, z)", "te(x)", "te(cr(x, df=3), log(m + 1))"])
def test_te_needs_bases_and_its_advice_runs(term):
    with pytest.raises(ValueError, match="no smooth") as caught:
        glmm(f"y ~ {term} + (1 | g)", DATA)
    advice = re.search(r"as in (te.*)\.", str(caught.value))[1]
    assert_allclose(
        glmm(f"y ~ {advice} + (1 | g)", DATA).exog, patsy.dmatrix(advice, DATA), atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "rows"),
    [  # as R prints contr.sum(3) and its kin
        ("sum", [[1, 0], [0, 1], [-1, -1]]),
        ("helmert", [[-1, -1], [1, -1], [0, 2]]),
        ("poly", [[-0.7071068, 0.4082483], [0, -0.8164966], [0.7071068, 0.4082483]]),
        ("treatment", [[0, 0], [1, 0], [0, 1]]),
        ("SAS", [[1, 0], [0, 1], [0, 0]]),
    ],
)
def test_the_contrasts_of_r(name, rows):
    for written in name, f"contr.{name}":
        assert_allclose(glmm(f"y ~ C(f, {written}) + (1 | g)", DATA).exog[:3, 1:], rows, atol=1e-6)


@pytest.mark.parametrize("rest", ["Sum, 2", "base=2", "contr.treatment(3, base=2)"])
def test_their_further_arguments_are_refused(rest):
    with pytest.raises(ValueError, match="use relevel"):
        glmm(f"y ~ C(f, {rest}) + (1 | g)", DATA)


def test_summaries_skip_gaps_wherever_those_lie():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 0))
    built = glmm("y ~ I((x - min(x)) / max(x, 9) + sum(x)) + (1 | g)", data, missing="drop")
    assert_allclose(built.exog[:, 1], ((data.x - data.x.min()) / 9 + data.x.sum())[1:])


@pytest.mark.parametrize("formula", ["~0", "~ -1", "~ x - x - 1"])
@pytest.mark.parametrize("keyword", ["zero_formula", "dispersion_formula"])
def test_a_further_predictor_cannot_be_empty(keyword, formula):
    with pytest.raises(ValueError, match=f"{keyword} has no term"):
        glmm(
            "k ~ x + (1 | g)",
            DATA,
            family=families.ZeroInflated("negativebinomial"),
            **{keyword: formula},
        )


@pytest.mark.parametrize("term", ["center(x)", "standardize(x)", "bs(x, df=5)", "cr(x, df=4)"])
def test_transforms_learn_from_rows_that_another_column_loses(term):
    data = DATA.assign(z=DATA.z.mask(DATA.x > 0.5))
    expected = patsy.dmatrix(f"{term} + z", data)
    assert_allclose(
        glmm(f"y ~ {term} + z + (1 | g)", data, missing="drop").exog, expected, atol=1e-12
    )


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=5)"])
def test_they_skip_the_gaps_of_their_own_column(term):
    data = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 0))
    expected = patsy.dmatrix(term, data.dropna())
    assert_allclose(glmm(f"y ~ {term} + (1 | g)", data, missing="drop").exog, expected, atol=1e-12)


def test_a_smooth_learns_from_the_fitted_rows():
    data = DATA.assign(z=DATA.z.mask(DATA.x > 0.5))
    fits = (glmm("y ~ s(x) + z + (1 | g)", d).fit(penalized=False) for d in (data, data.dropna()))
    assert_allclose(*(results.model.exog for results in fits))


def test_a_far_value_in_a_smooth_is_named():
    with pytest.raises(ValueError, match="beside the value 99999999,"):
        glmm("y ~ s(x) + (1 | g)", DATA.assign(x=DATA.x.mask(DATA.index == 3, 99999999)))


@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("in_dispersion", [False, True])
def test_a_curve_warns_beyond_the_range_of_its_own_level(remove, in_dispersion):
    data = DATA.assign(w=DATA.z.rank(pct=True) + DATA.f.map({"a": 0, "b": 1, "c": 2}))
    terms = ("x", "~ s(w, by=f, k=4)") if in_dispersion else ("s(w, by=f, k=4)", None)
    results = glmm(f"y ~ {terms[0]} + (1 | g)", data, dispersion_formula=terms[1]).fit(
        penalized=False
    )
    if remove:
        results.remove_data()
        assert (
            data.w[data.f == "a"].max()
            not in results._fit.candidates.reader.fixed.level_ranges[0][3]
        )
    assert not said(lambda: results.predict(data))
    assert said(lambda: results.predict(data[:1].assign(w=9))).count("beyond its range") == 1
    assert re.search(
        "value 2.5, beyond .* where f is 'a'", said(lambda: results.predict(data[:1].assign(w=2.5)))
    )


@pytest.mark.slow
def test_an_arrow_dictionary_is_a_categorical():
    order = ["well", "ill", "dying"]
    data = DATA.assign(
        s=pd.Categorical.from_codes(DATA.k.clip(0, 2), order, ordered=True),
        f=pd.Categorical(DATA.f, list("cab"), ordered=True).set_categories(list("cab")),
    )
    data.loc[4, "f"] = np.nan
    read = pd.read_parquet(io.BytesIO(data.to_parquet()), dtype_backend="pyarrow")
    for formula, options in (
        ("s ~ f + x", {}),
        ("s ~ I(f > 'c') + x", {}),
        ("s ~ f + x", {"missing": "impute"}),
    ):
        plain, found = (
            glmm(formula + " + (1 | g)", d, family="ordinal", **options).fit(penalized=False)
            for d in (data, read)
        )
        pd.testing.assert_series_equal(found.params, plain.params)
        assert_allclose(found.predict(read[:3]), plain.predict(data[:3]))
    arrays = (
        BayesAdaptiveLassoGLMM(d.s, d[["x"]], d.g, family="ordinal").fit() for d in (data, read)
    )
    assert_allclose(*(results.params for results in arrays))


@pytest.mark.parametrize("options", [{}, {"dtype": str, "keep_default_na": False}])
@pytest.mark.parametrize("missing", ["drop", "raise", "impute"])
def test_the_dot_leaves_out_an_empty_column(options, missing):
    data = DATA[["y", "x", "g"]]
    read = pd.read_csv(io.StringIO(data.to_csv(index=False).replace("\n", ",\n")), **options)
    with pytest.warns(ValueWarning, match="leaves out 'Unnamed: 3'"):
        assert glmm("y ~ . + (1 | g)", read, missing=missing).exog_names == ["Intercept", "x"]
    for terms in "x", ". - `Unnamed: 3`":
        assert not said(lambda terms=terms: glmm(f"y ~ {terms} + (1 | g)", read))
    with pytest.raises(ValueError, match="missing .NaN. in every row"):
        glmm("y ~ . + `Unnamed: 3` + (1 | g)", read)
    with pytest.raises(ValueError, match="'bmi' is missing .NaN. in every row"):
        glmm("y ~ . + (1 | g)", read.rename(columns={"Unnamed: 3": "bmi"}))


@pytest.mark.parametrize("term", ["z", "I(2 * z)", "bs(z, df=4)"])
def test_the_imputer_reads_a_column_as_the_model_does(term):
    data, messages = DATA.assign(z=DATA.z.astype(str).mask(DATA.index == 3, ".")), set()
    for missing in "drop", "impute":
        with pytest.raises(ValueError, match="looks numeric but holds the text '.'") as caught:
            glmm(f"y ~ x + {term} + (1 | g)", data, missing=missing)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_the_advice_on_a_long_kinship_table_runs():
    square = pd.DataFrame(np.kron(np.eye(10), [[1, 0.5], [0.5, 1]]))
    long = (
        square.stack()
        .rename_axis(["id1", "id2"])
        .reset_index(name="kin")
        .query("id1 <= id2 and kin > 0")
    )
    with pytest.raises(ValueError, match="a row for each pair") as caught:
        glmm("y ~ x + (1 | g)", DATA, relatedness={"g": long})
    first, second = re.search(r"wide = (.*), then (.*)\.", str(caught.value)).groups()
    assert_allclose(eval(second, {"wide": eval(first, {"table": long})}), square)


MODELS = {
    "plain": ("y ~ x + f + s(z) + (1 + x | g)", {}),
    "counts": ("k ~ x + scale(z) + offset(log(m + 1)) + (1 | g) + (1 | t)", {"family": "poisson"}),
    "mundlak": ("y ~ x + f + (1 | g)", {"mundlak": True}),
    "ordinal": ("pmin(k, 2) ~ x + (1 | g)", {"family": "ordinal"}),
    "zeros": ("k ~ x + (1 | g)", {"family": families.Hurdle(), "zero_formula": "~ x"}),
    "errors": ("y ~ x", {"residual": "ar1(t | g)"}),
    "visits": ("y ~ x", {"residual": "us(f | g:I(t // 3))"}),
    "process": ("k ~ x + ar1(0 + t | g)", {"family": "poisson"}),
    "cox": ("Surv(time, e) ~ x + strata(f) + (1 | g)", {"family": "cox"}),
    "weibull": ("Surv(time, e) ~ x + (1 | g)", {"family": "weibull"}),
    "tobit": ("censored(y, lower=-1) ~ x + (1 | g)", {}),
    "imputed": ("y ~ x + z + (1 | g)", {"missing": "impute"}),
}


def built(name):
    formula, options = MODELS[name]
    gaps = DATA.assign(x=DATA.x.mask(DATA.index % 20 == 0))
    return glmm(formula, gaps if name == "imputed" else DATA, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_no_rows_get_an_empty_prediction(name):
    results, none = built(name).fit(), DATA.head(0)
    new_groups = name not in ("zeros", "cox", "weibull", "tobit")
    for own in results, results.average(draws=20, new_groups=new_groups):
        for effects in "conditional", "zero", "marginal":
            assert len(own.predict(none, effects=effects)) == 0
            assert len(own.get_prediction(none, effects=effects).summary_frame()) == 0
    if name in ("cox", "weibull"):
        assert results.predict_survival(none, [0.1, 0.2]).shape == (0, 2)
    elif name != "ordinal":
        assert len(results.get_prediction(none).conf_int(obs=True)) == 0


PARENTS = [
    "QuadratureEffects", "GaussianEffects", "HybridEffects", "ProfiledCoefficients",
    "NewtonPrecision", "NewtonDispersion", "GammaShrinkage", "SparsityShape",
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "zeros", "errors", "process", "cox", "imputed"])
@pytest.mark.parametrize("parent", PARENTS)
def test_a_subclass_of_an_updater_does_what_its_parent_does(name, parent):
    model, parent = built(name), getattr(updaters, parent)

    def outcome(kind):
        try:
            return model.fit(updaters=[kind()]).tidy().to_numpy()
        except ValueError:
            return np.zeros(())

    assert_allclose(outcome(type("Own", (parent,), {})), outcome(parent), atol=1e-3)


@pytest.mark.parametrize("name", ["zeros", "errors", "cox"])
def test_it_is_refused_there_if_it_changes_what_its_parent_returns(name):
    class Moments(updaters.GaussianEffects):
        def update(self, state):
            found = super().update(state)
            return updaters.Effects(found.mean, found.cov, found.bound)

    with pytest.raises(ValueError, match="Moments.update must return what its parent does"):
        built(name).fit(updaters=[Moments()])


def test_a_family_without_curvature_is_refused():
    class CheckLoss(families.Family):
        def mean(self, eta):
            return eta

        def log_density(self, y, eta, dispersion):
            slope = 0.3 - (y < eta)
            return -(y - eta) * slope, slope, 0 * slope

    with pytest.raises(ValueError, match="needs curvature"):
        glmm("y ~ x + (1 | g)", DATA, family=CheckLoss()).fit()


@pytest.mark.parametrize("family", ["poisson", "binomial", families.ZeroInflated()])
@pytest.mark.parametrize("penalized", [False, True])
def test_the_interval_of_a_contrast_reaches_0_at_its_p_value(family, penalized):
    formula = ("I(k > 1)" if family == "binomial" else "k") + " ~ f + (1 | g)"
    data = DATA.assign(f=np.where(DATA.x > 1.6, "rare", DATA.f))
    means = (
        glmm(formula, data, family=family, unpenalized=["f"])
        .fit(penalized=penalized)
        .marginal_means("f")
    )
    for name, row in means.contrasts().query("1e-6 < pvalue < 0.9").iterrows():
        ends = means.contrasts(alpha=row["pvalue"]).loc[name, ["ci_lower", "ci_upper"]]
        assert ends.abs().min() < 0.02 * row["std_err"]
    short = means.contrasts(alpha=0.95)  # which is the interval of the delta method
    half = stats.t.isf(0.475, short["df"]) * short.std_err
    assert_allclose((short.ci_upper - short.ci_lower) / 2, half, rtol=0.03)


def test_debias_is_a_statsmodels_result_and_finds_a_term_by_its_variable():
    formula = "y ~ scale(x) + C(f, Sum) + log(m + 1) + I(z * m) + log(m + 1):z + (1 | g)"
    results = glmm(formula, DATA, unpenalized=["f"]).fit()
    debiased = results.debias(["x", "f", "m"])
    assert list(debiased.term_tests.index) == ["scale(x)", "C(f, Sum)", "log(m + 1)"]
    assert (debiased.df_model, debiased.k_constant) == (
        4,
        0,
    ) and "C(f, Sum)[S.a]" in results.selected
    both = results.debias(["Intercept", "x"])
    assert (both.df_model, both.k_constant) == (1, 1)
    assert_allclose(debiased.normalized_cov_params * debiased.scale, debiased.cov_params())
    debiased.use_t = True
    with pytest.raises(AttributeError, match="use_t=False"):
        debiased.use_t = False
    with pytest.raises(ValueError, match="not a term"):
        results.debias("z")


def test_pairwise_tests_name_the_terms_of_a_variable_that_has_several():
    results = glmm("y ~ C(m > 2) + log(m + 1) + sqrt(m) + (1 | g)", DATA).fit(penalized=False)
    with pytest.raises(ValueError, match=r"single factor.*'log\(m \+ 1\)', 'sqrt\(m\)'"):
        results.t_test_pairwise("m")


def test_text_stays_text_in_csv():
    names = {"x": '=HYPERLINK("a", "b")', "z": "-1+1"}
    summary = glmm("I(-y) ~ x + z + (1 | g)", DATA).fit(penalized=False).summary(xname=names)
    rows = {row[0]: row for row in csv.reader(io.StringIO(summary.as_csv())) if row}
    assert ast.literal_eval(rows["'" + names["x"]][1]) < 0 and "'-1+1" in rows


KINSHIP = {"g": pd.DataFrame(np.kron(np.eye(10), [[1, 0.5], [0.5, 1]]) + 0.2)}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_relatives_are_drawn_and_clustered_as_asked(family):
    data = DATA.assign(home=DATA.g // 2)
    results = glmm("k ~ x + f + (1 | g)", data, family=family, relatedness=KINSHIP).fit(
        cluster="home"
    )
    boot = results.bootstrap(20, seed=0, n_jobs=1)
    assert not boot.n_failed and 0.5 < boot.params["x"].std() / results.bse["x"] < 2
    plain = glmm("k ~ x + f + (1 | g)", data, family="poisson", relatedness=KINSHIP).fit()
    for debiased in results.debias(), plain.debias(cluster="home"):
        contrast = debiased.marginal_means("f", which="linear").contrasts().iloc[0]
        assert_allclose(
            contrast[["std_err", "df"]],
            debiased._table.loc["f[T.b]", ["std_err", "df"]].astype(float),
            rtol=0.02,
        )
        assert debiased.get_margeff().margeff_se["x"] > 0


def test_a_resample_keeps_the_relatedness_within_each_copy():
    from glmmvb._postfit.replicates import resample

    design = glmm("y ~ x + (1 | g)", DATA, relatedness=KINSHIP)._specification.design
    drawn = (
        resample(np.random.default_rng(0), design, DATA.g.to_numpy() // 2).groupings[0].relatedness
    )
    expected = np.kron(np.eye(10), [[1.2, 0.7], [0.7, 1.2]])
    assert_allclose(drawn.vectors * drawn.values @ drawn.vectors.T, expected, atol=1e-12)


def test_no_warning_is_about_the_group_means_that_the_model_has_added():
    data = table(4, 30)
    data[list("abcdh")] = np.random.default_rng(1).normal(size=(len(data), 5))
    formula = "y ~ x + z + a + b + c + d + h + (1 | g)"
    assert "mean(" not in said(lambda: glmm(formula, data, mundlak=True).fit(penalized=False))
    assert "mean(" not in said(
        lambda: glmm(formula, data, mundlak=True, unpenalized=list("xab")).fit()
    )
    results = glmm(formula, data).fit()
    assert "mean(" not in said(
        lambda: [results.average(new_groups=True, draws=8, seed=s) for s in range(5)]
    )


def test_a_warning_names_the_worst_terms_first():
    rng, data = np.random.default_rng(0), table(150, 6)
    means, sizes = rng.normal(size=(150, 5))[data.g], np.array([1, 1.2, 1.4, 2, 3])
    data[list("abcdh")] = means + (within := rng.normal(size=means.shape))
    data["y"] += within @ sizes
    notes = glmm("y ~ a + b + c + d + h + (1 | g)", data).fit().diagnostics["message"]
    assert notes.str.contains("The effect of 'h', 'd'").any()


def test_so_do_those_on_hazards_and_on_effects_that_differ():
    rng, data = np.random.default_rng(0), table(8, 150)
    data[list("abcdh")] = np.random.default_rng(1).normal(size=(len(data), 5))
    data["y"] += np.sin(data.g) * data.x / 2 + np.cos(2 * data.g) * data.z
    formula = "y ~ x + z + a + b + c + d + h + (1 | g)"
    notes = glmm(formula, data, unpenalized=["x", "z"]).fit().diagnostics["message"]
    assert notes.str.contains("The effect of 'z', 'x' differs").any()
    data["time"] = rng.exponential(size=len(data)) ** np.exp(0.15 * data.x + 0.5 * data.z)
    message = said(
        glmm("Surv(time) ~ x + z + (1 | g)", data, family="cox", unpenalized=["x", "z"]).fit
    )
    assert "The effect of 'z', 'x' clearly changes with time" in message


def test_patsy_still_has_the_private_names_that_are_used():
    """A release that drops one fails here, and not in a user's fit."""
    from patsy.contrasts import code_contrast_matrix
    from patsy.redundancy import pick_contrasts_for_term

    from glmmvb._formula.transforms import is_stateful, unboxed

    assert pick_contrasts_for_term(patsy.Term(["f"]), set(), set()) == [{"f": True}]
    assert code_contrast_matrix(False, [0, 1], None, patsy.Treatment).column_suffixes == ["[T.1]"]
    assert unboxed(patsy.builtins.C([1], patsy.Sum, [1])) == ([1], patsy.Sum, [1])
    assert all(
        is_stateful(getattr(patsy, name))
        for name in ("center", "standardize", "bs", "cr", "cc", "te")
    )
