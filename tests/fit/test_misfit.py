"""What a fit says about a model that does not hold."""

import numpy as np
import pytest
from helpers import misfit_ignored, model
from simulated import misfits
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from glmmvb._diagnostics import misfit

ALL = "y ~ . + (1 | g)"
CAUSES = {
    "serial, normal": "serial correlation",
    "overdispersed, θ = 3": "Use family='negativebinomial'",
    "30% extra zeros": "extra zeros",
    "slopes, normal": "Add (0 + x",
    "unequal variances": "unequal variances",
}


def build(kind, seed=0, formula=ALL, **settings):
    data, family = misfits.draw(np.random.default_rng(seed), kind)
    return model(data, formula, family, **settings)


def notes(results):
    return " ".join(results.summary().extra_txt)


@misfit_ignored
@pytest.mark.parametrize("kind", CAUSES)
def test_the_summary_names_the_cause_and_no_other(kind):
    text = notes(build(kind).fit())
    assert "the design effect is" in text
    assert [cause for cause in CAUSES.values() if cause in text] == [CAUSES[kind]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["right, normal", "right, binary", "right, counts"])
def test_a_right_model_gets_no_note(kind):
    assert not any("design effect" in notes(build(kind, seed).fit()) for seed in range(10))


def test_the_warning_states_how_much_too_small_the_errors_are():
    built = build("overdispersed, θ = 1", formula="y ~ x1 + x2 + x3 + x4 + (1 | g)")
    with pytest.warns(SpecificationWarning, match="too small") as caught:
        plain = built.fit(penalized=False)
    clustered = built.fit(penalized=False, cov_type="cluster")
    stated = float(str(caught[0].message).split("about ")[1][:3])
    assert stated == pytest.approx((clustered.bse / plain.bse)[1:].max(), rel=0.2)
    assert "overdispersed" in notes(clustered) and "Warning" not in notes(clustered)
    assert "design effect" not in notes(built.fit(penalized=False, robust=False))


def test_effects_that_differ_within_and_between_groups():
    built = build("endogenous", formula="y ~ x0 + x1 + x2 + (1 | g)", unpenalized="x0")
    with pytest.warns(SpecificationWarning, match="'x0' within the groups of 'g'.*mundlak=True"):
        results = built.fit()
    with pytest.warns(EstimationWarning, match="for 'x0'.*mundlak=True"):
        results.debias(["x0", "x1"])
    build("endogenous", formula="y ~ x0 + x1 + x2 + (1 | g)", unpenalized="x0", mundlak=True).fit()


def test_that_test_is_the_t_test_of_the_group_means(monkeypatch):
    data, _ = misfits.draw(np.random.default_rng(1), "right, normal", 12, 10, 3)
    data["means"] = data.groupby("g")["x0"].transform("mean")
    data["y"] += 3 * data["means"]
    exact = model(data, "y ~ x0 + means + (1 | g)", "gaussian").fit(penalized=False, reml=True)
    built = model(data, "y ~ x0 + (1 | g)", "gaussian")
    monkeypatch.setattr(misfit, "LEVEL_OF_OTHERS", exact.pvalues["means"] / 1.5)
    built.fit(penalized=False)
    monkeypatch.setattr(misfit, "LEVEL_OF_OTHERS", exact.pvalues["means"] * 1.5)
    with pytest.warns(SpecificationWarning, match="mundlak"):
        built.fit(penalized=False)
