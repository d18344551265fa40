"""Effects within groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import model
from numpy.testing import assert_allclose
from scipy import sparse
from simulated import misfits
from statsmodels.formula.api import ols

from glmmvb import BayesAdaptiveLassoGLMM

FORMULA = "y ~ x0 + x1 + f + w + (1 | g)"


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    data = misfits.draw(rng, "endogenous")[0].sample(400, random_state=0)
    return data.assign(
        f=rng.choice(list("abc"), 400), w=np.sin(data.g), h=rng.integers(9, size=400)
    )


def within(data, formula=FORMULA, **settings):
    return model(data, formula, "gaussian", mundlak=True, **settings).fit(
        penalized=False, robust=False
    )


@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize(
    ("random", "fixed"),
    [("(1 | g)", "C(g)"), ("(1 | g) + (1 | h)", "C(g) + C(h)"), ("(1 | site / g)", "C(g)")],
)
def test_the_effects_are_those_of_fixed_group_effects(panel, random, fixed):
    results = within(panel.assign(site=panel.g // 4), f"y ~ x0 + x1 + f + {random}")
    exact = ols(f"y ~ x0 + x1 + f + {fixed}", panel).fit().params
    names = ["x0", "x1", "f[T.b]", "f[T.c]"]
    assert_allclose(results.params[names], exact[names], atol=1e-7)


def test_the_means_carry_the_effects_between_groups(panel):
    results = within(panel, "y ~ x0 + w + (1 | g)")
    by_hand = model(
        panel.assign(m=panel.groupby("g").x0.transform("mean")),
        "y ~ x0 + w + m + (1 | g)",
        "gaussian",
    ).fit(penalized=False, robust=False)
    assert list(results.params.index) == ["Intercept", "x0", "w", "mean(x0 | g)"]
    assert results.params["mean(x0 | g)"] == pytest.approx(
        by_hand.params[["x0", "m"]].sum(), rel=1e-5
    )
    assert_allclose(results.fittedvalues, by_hand.fittedvalues, atol=1e-5)


def test_means_that_the_model_holds_already_are_not_added():
    data = misfits.draw(np.random.default_rng(0), "right, normal")[0]
    data = data.assign(time=data.index % 12, arm=data.g % 2)
    names = within(data, "y ~ time * arm + x1 + (1 | g)").model.exog_names
    assert [name for name in names if name.startswith("mean")] == ["mean(x1 | g)"]


def test_the_means_are_candidates_unless_their_term_is_unpenalized():
    data = misfits.draw(np.random.default_rng(0), "endogenous", 40, 12, 600)[0]
    results = model(data, "y ~ . + (1 | g)", "gaussian", mundlak=True, unpenalized="x9").fit()
    assert list(results.params.index[results.shrinkage == 0]) == ["Intercept", "x9", "mean(x9 | g)"]
    assert [name for name in results.selected if name[0] == "x"] == ["x1", "x2", "x9"]
    assert abs(results.debias("x0").summary_frame().loc["x0", "coef"]) < 0.15


@pytest.mark.parametrize("effects", ["conditional", "zero", "marginal"])
def test_an_old_group_has_its_training_means_and_a_new_one_those_of_its_rows(panel, effects):
    results = pickle.loads(pickle.dumps(within(panel)))
    everything = results.predict(effects=effects)
    assert_allclose(results.predict(panel.head(7), effects=effects), everything.head(7))
    old = panel[panel.g < 2]
    expected = results.predict(old, effects="zero")
    assert_allclose(results.predict(old.assign(g=old.g + 100), effects=effects), expected)
    with pytest.raises(ValueError, match="'g'"):
        results.predict(old.drop(columns="g"), effects=effects)


def test_the_array_route(panel):
    exog = panel[["x0", "x1"]].assign(const=1.0)
    results = BayesAdaptiveLassoGLMM(panel.y, exog, panel.g, mundlak=True).fit(penalized=False)
    assert_allclose(
        results.fittedvalues, within(panel, "y ~ x0 + x1 + (1 | g)").fittedvalues, atol=1e-5
    )
    assert_allclose(results.predict(exog[:5], groups=panel.g[:5]), results.fittedvalues[:5])
    with pytest.raises(ValueError, match="sparse"):
        BayesAdaptiveLassoGLMM(panel.y, sparse.csr_array(exog), panel.g, mundlak=True)


def test_frequency_weights_count_in_the_means(panel):
    counts = pd.Series(np.arange(400) % 3 + 1, panel.index)
    repeated = within(panel.loc[panel.index.repeat(counts)])
    assert_allclose(within(panel, freq_weights=counts).params, repeated.params, atol=1e-5)
