"""By default, the selection does not depend on where a covariate's zero lies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmmvb import BayesAdaptiveLassoGLMM

glmm = BayesAdaptiveLassoGLMM.from_formula


def patients(seed, product=0.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(50), 6)
    data = pd.DataFrame({"g": g, "age": rng.normal(50, 10, 300), "bmi": rng.normal(26, 4, 300)})
    mean = 0.04 * data.age + 0.1 * data.bmi + product * (data.age - 50) * (data.bmi - 26)
    return data.assign(y=mean + rng.normal(0, 0.7, 50)[g] + rng.normal(size=300))


def test_additive_effects_are_no_lone_interaction():
    formula, data = "y ~ age * bmi + (1 | g)", patients(0)
    assert glmm(formula, data).fit().selected == ["age", "bmi"]
    assert glmm(formula, data, heredity=False).fit().selected == ["age:bmi"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("age * bmi", {}),
        ("age * bmi", {"unpenalized": ["age"]}),
        ("age * bmi", {"select": "columns"}),
        ("age * bmi", {"mundlak": True}),
        ("age + bmi + I(age * bmi) + I(age^2) + I(bmi^2) + I(bmi^3)", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@settings(max_examples=6)
@given(seed=st.integers(0, 99), shift=st.floats(-100, 100), product=st.sampled_from([0, 0.01]))
def test_a_shift_changes_neither_the_terms_nor_the_fit(terms, options, seed, shift, product):
    data = patients(seed, product)
    moved = data.assign(age=data.age + shift, bmi=data.bmi - 26)
    one, other = (glmm(f"y ~ {terms} + (1 | g)", d, **options).fit() for d in (data, moved))
    assert one.selected == other.selected
    assert_allclose(one.fittedvalues, other.fittedvalues, atol=1e-4)


def test_the_group_means_of_a_product_keep_those_of_its_factors():
    data = patients(0)
    product = (data.age - 50) * (data.bmi - 26)
    data = data.assign(y=0.1 * product.groupby(data.g).transform("mean") + data.y)
    kept = glmm("y ~ age * bmi + (1 | g)", data, mundlak=True).fit().selected
    assert kept[-3:] == ["mean(age | g)", "mean(bmi | g)", "mean(age:bmi | g)"]


@pytest.mark.parametrize(
    ("term", "contained"),
    [
        ("I(age^2)", ["age"]),
        ("I(age**2 / 100)", ["age"]),
        ("I((age - 50)**2)", ["age"]),
        ("I(center(age)**2)", ["age"]),
        ("I(Q('age') * age)", ["age"]),
        ("np.square(bmi)", ["bmi"]),
        ("np.power(bmi, 3)", ["bmi"]),
        ("I(age * bmi)", ["age", "bmi"]),
        ("age:I(bmi^2)", ["age", "bmi"]),
        ("I(log(age)^2)", ["log(age)"]),
        ("I(age / bmi)", []),
        ("I(age^0.5)", []),
        ("I(age^-1)", []),
        ("I((age / 50)^21)", []),
    ],
)
def test_which_terms_a_power_contains(term, contained):
    model = glmm(f"y ~ age + bmi + log(age) + {term} + (1 | g)", patients(0))
    model = glmm(model.formula, patients(0), unpenalized=[model.exog_names[-1]])
    assert list(model.fit().evidence.query("threshold == 0").index[:-1]) == contained


@pytest.mark.filterwarnings("ignore")
def test_the_article_has_no_heredity():
    model = glmm("y ~ age * bmi + (1 | g)", patients(0))
    free = glmm("y ~ age * bmi + (1 | g)", patients(0), heredity=False)
    assert_allclose(model.fit(method="paper").params, free.fit(method="paper").params)
