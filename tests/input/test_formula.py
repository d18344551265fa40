"""The parser and the coding, against patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_same, fit, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._formula.parser import parse

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.random((60, 3)) + 1, columns=["y", "x", "z"]).assign(
    a=RNG.choice(list("pqr"), 60),
    b=RNG.random(60) < 0.5,
    k=RNG.integers(3, size=60),
    g=np.arange(60) % 6,
)
ATOMS = ["x", "z", "a", "b", "C(k)", "C(k, Sum)", "np.log(x)", "I(x+z)", "center(z)", "bs(x, df=3)"]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", ":", "*", " / ", " - "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({} + x + a - z + z)**2".format),
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(max_examples=150)
@given(expressions, st.sampled_from(["", "0 + ", "1 + "]), st.sampled_from(["", " - 1"]))
def test_columns_are_patsys(expression, before, after):
    terms = f"{before}z + {expression} + x{after}"
    try:
        expected = patsy.dmatrix(terms, DATA)
    except patsy.PatsyError:
        return
    built = model(DATA, f"y ~ (1 | g) + {terms}", "gaussian")
    assert built.exog_names == expected.design_info.column_names
    assert_allclose(built.exog, expected, atol=1e-12)


@settings(max_examples=400)
@given(st.text(alphabet="xy g01+-*/:|()~.^,\"'[`#&!%", max_size=14))
def test_the_parser_answers_or_points_at_the_fault(text):
    try:
        formula = parse(f"y ~ {text}", ["x", "y", "g"])
    except ValueError as error:
        assert str(error).endswith("^")
    else:
        assert all(term.groups for term in formula.random)


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        ("(1 | g)", {"g": (("Intercept",), (0,))}),
        ("(x | g)", {"g": (("Intercept", "x"), (0, 0))}),
        ("(0 + x | g)", {"g": (("x",), (0,))}),
        ("(x - 1|g)", {"g": (("x",), (0,))}),
        ("(x || g)", {"g": (("Intercept", "x"), (0, 1))}),
        ("(1 | g) + (0 + x + z | g)", {"g": (("Intercept", "x", "z"), (0, 1, 1))}),
        ("(1 | a:g)", {"a:g": (("Intercept",), (0,))}),
        ("(1 | a/g/b)", dict.fromkeys(["a", "a:g", "a:g:b"], (("Intercept",), (0,)))),
    ],
)
def test_random_terms(random, expected):
    groupings = model(DATA, f"y ~ x + {random}", "gaussian")._design.groupings
    assert {g.name: (g.names, g.blocks) for g in groupings} == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | )", r"no grouping factor[\s\S]*\(1 \| \)\n {12}\^"),
        ("y ~ x + ( | g)", "no effects before"),
        ("y ~ x + (0 | g)", "no effects"),
        ("y ~ x + (1 | g", "not closed"),
        ("y ~ x + 1 | g", "needs parentheses"),
        ("y ~ x + (1 | g | a)", "one bar"),
        ("y ~ x + (1 | g + a)", "one bar"),
        ("y ~ x * (1 | g)", "only be added"),
        ("y ~ (1 | g):x", "only be added"),
        ("y ~ x + (1 | g) + (1 | g)", "given twice"),
        ("y ~ x + + (1 | g)", "missing"),
        ("y ~ x", "no random effects"),
        ("x + (1 | g)", "needs a response"),
        ("y ~ y + (1 | g)", "also among the terms"),
        ("y ~ x^2 + (1 | g)", r"I\(x\*\*2\)"),
        ("y ~ x**2 + (1 | g)", r"I\(x\*\*2\)"),
        ("y ~ centre(x) + (1 | g)", r"center"),
        ("y ~ . - xx + (1 | g)", "Did you mean 'x'"),
        ("y ~ np.log(xx) + (1 | g)", "Did you mean 'x'"),
        ("y ~ x + (1 | gg)", "Did you mean 'g'"),
    ],
)
def test_malformed_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        model(DATA, formula, "gaussian")


def test_groups_argument_is_the_same_as_a_random_term(frame):
    for groups in ("group", frame.group.to_numpy()):
        assert_same(fit(frame, "y ~ x1 + x2 + x3 + f", groups=groups), fit(frame))


def test_the_callers_names_are_found(frame):
    def twice(values):
        return 2 * values

    extra, shift = frame.x2.to_numpy(), 3
    built = BayesAdaptiveLassoGLMM.from_formula(
        "y ~ twice(x1) + I(extra + shift) + (1 | group)", frame
    )
    assert_allclose(built.exog[:, 1:], np.c_[twice(frame.x1), extra + shift])
    with pytest.raises(ValueError, match="Unknown function 'twice'"):
        BayesAdaptiveLassoGLMM.from_formula("y ~ twice(x1) + (1 | group)", frame, eval_env=-1)


def test_a_lag_sees_the_rows_that_are_dropped(frame):
    frame.loc[5, "y"] = np.nan
    with pytest.warns(ValueWarning, match="not defined in 1 of the rows"):
        built = model(frame, "y ~ x1.shift(1) + (1 | group)", missing="drop")
    assert_allclose(built.exog[:, 1], frame.x1.shift(1).drop([0, 5]))


def test_a_factor_can_stand_for_the_intercept(frame):
    cells = fit(frame, "y ~ 0 + f + x1 + x2 + x3 + (1 | group)")
    assert_allclose(cells.fittedvalues, fit(frame, unpenalized="f").fittedvalues, rtol=1e-5)


def test_a_model_without_fixed_effects(frame):
    results = fit(frame, "y ~ 0 + x3 + (1 | group)")
    assert results.converged and results.selected == [] and "dropped" in str(results.summary())
