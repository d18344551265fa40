"""Fits with a further predictor, against glmmTMB and against likelihoods that are written out."""

import numpy as np
import pandas as pd
import pytest
from algorithms import forced
from helpers import (
    assert_is_maximum,
    dummies,
    last_state,
    misfit_ignored,
    on_a_grid,
    reference_fits,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from two_predictors import LAWS, WITH_ZEROS, draw, log_pdf, model, part

from glmmvb import BayesAdaptiveLassoGLMM, families
from glmmvb.updaters import GaussianEffects, QuadratureEffects

pytestmark = misfit_ignored
REFERENCE = reference_fits("parts")
INFLATED_NB = families.ZeroInflated("negativebinomial")
FAMILIES = {
    "zero-inflated": families.ZeroInflated(),
    "hurdle": families.Hurdle(),
    "both": families.Hurdle("negativebinomial"),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_against_glmmtmb(name, public_table):
    case = REFERENCE[name]
    built = BayesAdaptiveLassoGLMM.from_formula(
        case["formula"],
        public_table(case["file"]),
        family=FAMILIES.get(name, name),
        **case["options"],
    )
    results, exact = built.fit(penalized=False), name == "gaussian"
    # It models the log of a gamma's shape, and Laplace's approximation errs under Student's t.
    sign = np.where(results.params.index.str.startswith("dispersion") & (name == "gamma"), -1, 1)
    off = (sign * results.params - case["params"]) / case["bse"]
    assert np.abs(off).max() < (1e-3 if exact else 0.1)
    assert_allclose(results.bse, case["bse"], rtol=1e-3 if exact else 0.1)
    assert results.llf == pytest.approx(case["loglik"], abs=1e-5 if exact else 0.2)
    assert_allclose(results.fittedvalues[:8], case["fitted"], rtol=1e-4 if exact else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LAWS, *WITH_ZEROS])
def test_the_fit_is_the_maximum_of_the_integrated_likelihood(name):
    data = draw(name, groups=20, size=6)
    # A Weibull's errors need a finer grid than its llf does.
    fine = [QuadratureEffects(nodes=25)] * (name == "weibull")
    results = model(name, data, "~ z + offset(n0 / 5)").fit(penalized=False, updaters=fine)
    y, x, z, offset = data[["y", "x", "z", "n0"]].to_numpy().T[:, :, None]

    def log_likelihood(p):
        zeta = p[2] + p[3] * z + offset / 5
        return on_a_grid(lambda b: log_pdf(name, y, p[0] + p[1] * x + b, zeta), data.g, p[4])

    point = [*results.params, np.sqrt(results.cov_re.iloc[0, 0])]
    assert results.llf == pytest.approx(log_likelihood(point), abs=1e-3)
    cov = assert_is_maximum(log_likelihood, point)
    assert_allclose(results.cov_params(), cov[:4, :4], rtol=5e-3, atol=1e-3 * cov[:4, :4].max())
    assert results.aic == pytest.approx(10 - 2 * results.llf)


@pytest.mark.parametrize("kind", ["crossed", "related", "slopes"])
def test_normal_fits_of_any_structure_are_exact(kind):
    data = draw("gaussian", 1, groups=30, size=3).assign(item=np.arange(90) % 11)
    data["y"] += np.sin(7 * data.item) * (kind == "crossed") + data.x * np.cos(data.g) * (
        kind == "slopes"
    )
    kinship = 0.7 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    groups, items, x = dummies(data.g), dummies(data.item), data.x.to_numpy()
    random, keywords, parts = {
        "crossed": ("(1 | g) + (1 | item)", {}, [groups @ groups.T, items @ items.T]),
        "related": (
            "(1 | g)",
            {"relatedness": {"g": pd.DataFrame(kinship)}},
            [groups @ kinship @ groups.T],
        ),
        "slopes": ("(1 + x || g)", {}, [groups @ groups.T, groups @ groups.T * np.outer(x, x)]),
    }[kind]
    results = model("gaussian", data, formula=f"y ~ x + {random}", **keywords).fit(penalized=False)

    def log_likelihood(p):
        cov = np.diag(np.exp(p[2] + p[3] * data.z)) + np.tensordot(p[4:] ** 2, parts, 1)
        return stats.multivariate_normal.logpdf(data.y, p[0] + p[1] * x, cov)

    variances = [v for term in results.random_terms.values() for v in np.diag(term.cov)]
    point = np.append(results.params, np.sqrt(variances))
    assert results.llf == pytest.approx(log_likelihood(point), abs=1e-6)
    cov = assert_is_maximum(log_likelihood, point)
    assert_allclose(results.bse, np.sqrt(cov.diagonal()[:4]), rtol=5e-3)


def test_the_information_that_tests_use_is_exact_for_one_normal_factor():
    """In pairs, the covariance of q(b) takes a third of the information on a variance."""
    data = draw("gaussian", groups=100, size=2).eval("y = y + 2 * sin(g)")
    state = last_state(model("gaussian", data, "~ z + n0", "y ~ x + z + (1 | g)"), penalized=False)
    quick = state.integral.quadratic(state.active).information
    assert_allclose(quick, state.integral.information(state.active), atol=1e-3 * quick.max())


def test_that_information_is_close_for_related_levels():
    data = draw("gaussian", groups=100, size=2).eval("y = y + 2 * sin(g / 5)")
    kinship = pd.DataFrame(0.95 ** np.abs(np.subtract.outer(np.arange(100), np.arange(100))))
    state = last_state(model("gaussian", data, relatedness={"g": kinship}), penalized=False)
    quick = state.integral.quadratic(state.active).information
    assert_allclose(
        quick.diagonal(), state.integral.information(state.active).diagonal(), rtol=0.05
    )


@pytest.mark.slow
def test_the_scores_of_the_zeros_have_the_variance_that_the_design_effects_expect():
    rng, g = np.random.default_rng(0), np.arange(20_000) // 2
    data = pd.DataFrame({"g": g, "z": rng.standard_normal(len(g))})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.7, len(g))[g])) * (rng.random(len(g)) > 0.3)
    state = last_state(model("inflated", data, formula="y ~ 1 + (1 | g)"), penalized=False)
    expected = state.working.score_variances(0.0)
    found = np.mean(state.integral.further.score**2)
    assert expected[len(g) :].mean() == pytest.approx(found, rel=0.05)


@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize(("seed", "size", "items"), [(1, 4, 0), (3, 4, 0), (4, 6, 7)])
def test_many_terms_in_few_rows_reach_the_maximum_near_the_truth(seed, size, items):
    """On the way lie saddles, and flat stretches on which Newton's step is far too long."""
    data = draw("gaussian", seed, 20, size, effect=2, noise=6)
    item = np.arange(len(data)) % max(items, 1)
    formula = "y ~ . + (1 | g)" + " + (1 | item)" * bool(items)
    results = model("gaussian", data.assign(item=item) if items else data, "~ .", formula).fit(
        penalized=False
    )
    x, y = (
        np.c_[pd.get_dummies(data.f, dtype=float), data.drop(columns=["y", "g", "f"])],
        data.y.to_numpy(),
    )
    groups, crossed = (d @ d.T for d in (dummies(data.g), dummies(item) * bool(items)))

    def deviance(p):
        cov = np.diag(np.exp(x @ p[:11])) + p[11] ** 2 * groups + p[12] ** 2 * crossed
        solved = np.linalg.solve(cov, np.c_[x, y])
        left = y - x @ np.linalg.solve(x.T @ solved[:, :-1], x.T @ solved[:, -1])
        return np.linalg.slogdet(2 * np.pi * cov)[1] + left @ solved[:, -1]

    best = optimize.minimize(deviance, np.r_[2 * np.eye(11)[4], 0.5, 0.1], method="L-BFGS-B")
    assert results.llf > -best.fun / 2 - 0.01


@pytest.mark.parametrize("name", ["gaussian", "inflated"])
def test_tall_data_give_the_same_fit(name):
    built = model(name, draw(name, groups=200), "~ .", "y ~ . + (1 | g)")
    with forced("tall data"):
        tall = built.fit()
    assert_allclose(tall.params, built.fit().params, atol=1e-4)


@pytest.mark.parametrize("name", ["inflated", "negativebinomial"])
def test_a_normal_q_and_nested_quadrature_agree_with_one_factor(name):
    data = draw(name, 2, groups=30, size=20).eval("top = g // 2")
    plain = model(name, data).fit(penalized=False)
    normal = model(name, data).fit(penalized=False, updaters=[GaussianEffects()])
    assert_allclose((normal.params - plain.params) / plain.bse, 0, atol=0.02)
    assert_allclose(normal.bse, plain.bse, rtol=0.01)
    data["y"] = draw(name, 2, groups=15, size=40).y.where(data.index % 2 == 0, data.y)
    built = model(name, data, formula="y ~ x + (1 | top) + (1 | g)")
    nested, normal = (built.fit(penalized=False, updaters=own) for own in ([], [GaussianEffects()]))
    assert_allclose((normal.params - nested.params) / nested.bse, 0, atol=0.02)
    assert_allclose(normal.bse, nested.bse, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "response", "keyword", "parameter", "link"),
    [
        ("student", "n0 / n1 + y", "dispersion", "sigma", np.log),
        ("tweedie", "I(y * exp(n0 / 3))", "dispersion", "scale", np.log),
        ("quasipoisson", "I(y + 3)", "dispersion", "scale", np.log),
        ("betabinomial", "cbind(y, 60 - y)", "dispersion", "phi", np.log),
        ("gaussian", "censored(y, lower=1)", "dispersion", "scale", np.log),
        ("lognormal", "Surv(0.5 * (n0 > 0), y + 1, n1 > -1)", "dispersion", "scale", np.log),
        (INFLATED_NB, "I(y * (n0 > 0))", "zero", "zero_prob", special.logit),
        (INFLATED_NB, "I(y * (n0 > 0))", "dispersion", "theta", np.log),
    ],
)
def test_an_intercept_alone_is_the_model_without_a_formula(
    family, response, keyword, parameter, link
):
    data = draw("negativebinomial", effect=0).eval("y = y % 60")
    formula = f"{response if '(' in response else f'I({response})'} ~ x + (1 | g)"
    plain, found = (
        BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, **own).fit(
            penalized=False, cov_type="model"
        )
        for own in ({}, {f"{keyword}_formula": "~ 1"})
    )
    value = plain.family_params[parameter]
    assert_allclose(found.params, [*plain.params, link(value)], atol=2e-3)
    assert_allclose(found.bse[:2], plain.bse, rtol=2e-3)
    assert_allclose(found.predict(which=keyword), value, rtol=2e-3)
    assert_allclose([found.scale, found.theta or 0], [plain.scale, plain.theta or 0], rtol=2e-3)
    assert list(found.family_params.index) == list(plain.family_params.index.drop(parameter))
    if "Surv" not in response:
        assert_allclose(found.resid_deviance, plain.resid_deviance, atol=0.01, rtol=2e-3)
    assert_allclose(found.icc, plain.icc, rtol=5e-3)


def test_known_variances_and_weights():
    data = draw("gaussian").eval("w = exp(-0.8 * z)")
    weighted = BayesAdaptiveLassoGLMM.from_formula("y ~ x + (1 | g)", data, var_weights="w")
    weighted = weighted.fit(reml=False)
    found = model("gaussian", data, "~ offset(-log(w))").fit()
    assert found.llf == pytest.approx(weighted.llf, abs=1e-3)
    assert found.params["dispersion~Intercept"] == pytest.approx(np.log(weighted.scale), abs=1e-3)
    # A weight and an offset may cancel, and a formula may hold no coefficient at all.
    fixed = model("gaussian", data, "~ 0 + offset(log(w))", var_weights="w").fit()
    assert list(fixed.params.index) == ["Intercept", "x"]
    assert_allclose(fixed.resid_pearson, fixed.resid * np.sqrt(fixed.scale))


@pytest.mark.parametrize("name", ["gaussian", "inflated"])
def test_frequencies_are_repeated_rows(name):
    data = draw(name).eval("k = 1 + (n0 > 0)")
    first = model(name, data, "~ z + n1", freq_weights="k").fit()
    second = model(name, data.loc[data.index.repeat(data.k)], "~ z + n1").fit()
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=1e-3)
    assert_allclose(first.evidence["statistic"], second.evidence["statistic"], rtol=0.02, atol=0.01)


@settings(max_examples=6)
@given(st.floats(-6, 6), st.floats(-4, 4), st.floats(-100, 100))
def test_units_and_origins_do_not_matter(log_y, log_z, origin):
    data, (unit, width) = draw("gaussian"), 10.0 ** np.array([log_y, log_z])
    other = data.assign(y=unit * data.y, z=width * (data.z + origin))
    first, second = (model("gaussian", d, "~ .", "y ~ . + (1 | g)").fit() for d in (data, other))
    assert first.selected == second.selected == ["x", f"{part('gaussian')}~z"]
    assert_allclose(second.fittedvalues / unit, first.fittedvalues, atol=1e-4)
    variances = first.predict(which="dispersion"), second.predict(which="dispersion") / unit**2
    assert_allclose(*variances, rtol=1e-3)
    assert_allclose(first.evidence["statistic"], second.evidence["statistic"], rtol=1e-3, atol=1e-3)
