"""Everything that the model, the results and the summary inherit works as statsmodels says."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import model
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib import summary2
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, datasets

DATA = datasets.simulate([0.5, 0.2], n_groups=30, seed=0).assign(f=np.resize(list("abc"), 150))
PAIR = np.eye(5)[3:]


@pytest.fixture
def ours():
    return model(DATA, "y ~ f + x1 + x2 + (1 | group)", "gaussian").fit(penalized=False, reml=False)


def twin(results):
    """statsmodels' own results, with our coefficients and covariance."""
    theirs = sm.OLS.from_formula("y ~ f + x1 + x2", DATA).fit(use_t=results.use_t)._results
    theirs.params = results.params.to_numpy()
    theirs.normalized_cov_params = results.cov_params().to_numpy() / results.scale
    theirs.scale = results.scale
    return theirs


def as_theirs(read):
    def check(results):
        for results.use_t in (False, True):
            assert_allclose(*(np.asarray(read(r), float) for r in (results, twin(results))))

    return check


def cov_params(results):
    for settings in [{}, {"r_matrix": PAIR}, {"column": [1, 3]}, {"scale": 2.0}]:
        as_theirs(lambda r, settings=settings: r.cov_params(**settings))(results)
    as_theirs(lambda r: r.cov_params(PAIR, other=np.eye(5)))(results)
    as_theirs(lambda r: r.cov_params(PAIR, cov_p=np.eye(5) + 1))(results)
    with pytest.raises(ValueError, match="cannot be combined"):
        results.cov_params(PAIR, column=1)


def wald_test(results):
    for settings in [
        {},
        {"use_f": True},
        {"cov_p": np.eye(5)},
        {"invcov": np.eye(2)},
        {"df_constraints": 1},
    ]:
        tests = lambda r, s=settings: r.wald_test((PAIR, [0.4, 0]), scalar=True, **s)  # noqa: E731
        as_theirs(lambda r, tests=tests: [tests(r).statistic, tests(r).pvalue])(results)
    assert np.shape(results.wald_test(PAIR, scalar=False).statistic) == (1, 1)
    assert "F test" in str(results.wald_test(PAIR))


def pairwise(results):
    as_theirs(lambda r: r.t_test_pairwise("f", "holm", 0.1).result_frame)(results)
    table = results.t_test_pairwise("f", factor_labels=list("ABC")).result_frame
    assert list(table.index) == ["B-A", "C-A", "C-B"]
    with pytest.raises(ValueError, match="single factor"):
        results.t_test_pairwise("x1")


def predict(results):
    assert_allclose(results.predict(DATA, transform=True), results.fittedvalues)
    with pytest.raises(NotImplementedError, match="model.predict"):
        results.predict(results.model.exog, transform=False)


def initialize(results):
    with pytest.raises(NotImplementedError, match="fit the model again"):
        results.initialize(results.model, 2 * results.params)


def use_t(results):
    results.use_t = True
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.t_test("x1").distribution == "t" and "P>|t|" in str(loaded.summary())


def shows(change, text):
    def check(results):
        summary = results.summary()
        change(summary, results)
        assert all(
            text in page for page in (summary.as_text(), summary.as_html(), summary.as_latex())
        )

    return check


def is_true(condition):
    def check(results):
        assert condition(results)

    return check


def edit(summary, results):
    summary.tables[1].index = [*"ABCD", "renamed"]


ELSEWHERE = None  # in test_saving.py, test_results.py and the tests of the input
CHECKS = {
    Model: {
        "endog_names": is_true(lambda r: r.model.endog_names == "y"),
        "exog_names": is_true(lambda r: r.model.exog_names == list(r.params.index)),
        "predict": is_true(
            lambda r: np.allclose(r.model.predict(r.params), r.predict(effects="zero"))
        ),
        "fit": ELSEWHERE,
        "from_formula": ELSEWHERE,
    },
    LikelihoodModelResults: {
        "bse": as_theirs(lambda r: r.bse),
        "tvalues": as_theirs(lambda r: r.tvalues),
        "pvalues": as_theirs(lambda r: r.pvalues),
        "conf_int": as_theirs(lambda r: r.conf_int(0.1)),
        "normalized_cov_params": as_theirs(lambda r: r.normalized_cov_params),
        "cov_params": cov_params,
        "t_test": as_theirs(lambda r: r.t_test("x1 = x2, x1 = 1", cov_p=np.eye(5)).summary_frame()),
        "f_test": as_theirs(lambda r: [r.f_test(PAIR).fvalue, r.f_test(PAIR).pvalue]),
        "wald_test": wald_test,
        "wald_test_terms": as_theirs(
            lambda r: r.wald_test_terms(False, [("both", PAIR)], ["x"], scalar=True).table
        ),
        "t_test_pairwise": pairwise,
        "predict": predict,
        "initialize": initialize,
        "use_t": use_t,
        **dict.fromkeys(["llf", "summary", "save", "load", "remove_data"], ELSEWHERE),
    },
    summary2.Summary: {
        "add_df": shows(
            lambda s, r: s.add_df(pd.DataFrame({"a": [1.5]}), float_format="%.6f"), "1.500000"
        ),
        "add_array": shows(lambda s, r: s.add_array(np.array([[7.25]])), "7.2500"),
        "add_dict": shows(lambda s, r: s.add_dict({"Cohort": "2019"}), "Cohort"),
        "add_text": shows(lambda s, r: s.add_text("A remark."), "A remark."),
        "add_title": shows(lambda s, r: s.add_title("Table 2"), "Table 2"),
        "add_base": shows(lambda s, r: s.add_base(r, yname="outcome"), "outcome"),
        "as_text": shows(edit, "renamed"),
        "as_html": is_true(lambda r: r.summary()._repr_html_() == r.summary().as_html()),
        "as_latex": is_true(lambda r: r"\label{t2}" in r.summary().as_latex("t2")),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parent", "name"),
    [(parent, name) for parent in CHECKS for name in dir(parent) if name[0] != "_"],
)
def test_inherited(ours, parent, name):
    assert any(
        isinstance(made, parent) and hasattr(made, name)
        for made in (ours, ours.model, ours.summary())
    )
    if (check := CHECKS[parent][name]) is not ELSEWHERE:
        check(ours)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_joint_tests_are_free_of_units_and_count_the_rank(ours, unit):
    other = model(DATA.assign(x1=DATA.x1 * unit), ours.model.formula, "gaussian").fit(
        penalized=False, reml=False
    )
    expected = ours.f_test(PAIR)
    assert other.f_test(PAIR).fvalue == pytest.approx(expected.fvalue, rel=1e-5)
    assert other.f_test(PAIR, cov_p=other.cov_params()).fvalue == pytest.approx(
        expected.fvalue, rel=1e-5
    )
    repeated = np.vstack([PAIR, 3 * PAIR[0]])
    with pytest.warns(ValueWarning, match="2 of the 3"):
        test = other.f_test(repeated)
    assert (test.df_num, test.pvalue) == pytest.approx((2, expected.pvalue), rel=1e-4)
    table = other.wald_test_terms(extra_constraints=[("three", repeated)]).table
    assert table.loc["three", "df_constraint"] == 2


def test_pairwise_tests_do_not_depend_on_the_coding(ours):
    expected = ours.t_test_pairwise("f").result_frame
    for term, formula in {"C(f, Sum)": "C(f, Sum)", "f": "0 + f"}.items():
        other = model(DATA, f"y ~ {formula} + x1 + x2 + (1 | group)", "gaussian").fit(
            penalized=False, reml=False
        )
        assert_allclose(
            other.t_test_pairwise(term).result_frame.astype(float),
            expected.astype(float),
            atol=1e-5,
        )
    with pytest.raises(ValueError, match="formula"):
        BayesAdaptiveLassoGLMM(DATA.y, DATA[["x1"]], DATA.group).fit().t_test_pairwise("x1")
