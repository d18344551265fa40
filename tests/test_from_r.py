"""Each row of the page for R's users, against what R gives (reference/from_r.R)."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmmvb import BayesAdaptiveLassoGLMM, Priors, families, updaters

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
HERE, glmm = Path(__file__).parent, BayesAdaptiveLassoGLMM.from_formula
SAVED = json.loads((HERE / "reference" / "from_r.json").read_text())
PAGE = (HERE.parent / "docs" / "from-r.md").read_text(encoding="utf-8").replace("\\|", "|")
ROWS = dict(re.findall(r"^\| `([^`]*)`.*\| `(glmm\(.*)` \|$", PAGE, re.M))
K = pd.DataFrame(np.kron(np.eye(30), [[1, 0.5], [0.5, 1]]), *[range(1, 61)] * 2)
# How far the estimate and its error may be from R's, in that error, where R has another method.
APART = {
    r"glmmTMB|a/b": 0.1,  # the Laplace approximation
    r"coxme\(|frailty": 0.25,  # the same, with errors that take the variance as known
    "mice": 0.6,  # five imputations that know no groups
    "fepois": 0.5,  # fixed effects
}


class NoVariance(updaters.PrecisionUpdater):
    def update(self, state):
        return updaters.Precision(tuple(0 * root for root in state.precision.roots), n_params=0)


def table(record):
    data = pd.DataFrame(SAVED["data"])
    return data.assign(y=data[record["y"]], visit=data.v)


def test_every_row_that_gives_the_same_model_was_run():
    assert {call.split("(")[0] for call in ROWS.keys() - SAVED["models"].keys()} == {
        "censReg", "glmmLasso", "glmmPen",
    }  # fmt: skip


@pytest.mark.parametrize("call", SAVED["models"])
def test_a_model(call):
    record, code = SAVED["models"][call], ROWS[call]
    data, (estimate, error) = table(record), record["slope"]
    if "mice" in call:
        data["x"] = data.x.mask(data.gap == 1)
    if "survreg" in call:
        code = code.replace("penalized=False", "penalized=False, updaters=[NoVariance()]")
    scope = {"glmm": glmm, "d": data, "K": K, "families": families, "Priors": Priors}
    results = eval(code, scope | {"NoVariance": NoVariance})
    if "gam(" in call:
        assert results.predict(effects="zero").var(ddof=0) == pytest.approx(estimate, rel=0.01)
        return
    apart = max((own for name, own in APART.items() if re.search(name, call)), default=0.01)
    assert_allclose([results.params["x"], results.bse["x"]], [estimate, error], atol=apart * error)


def fit(formula, data, family="gaussian", reml=None, without_variance=False, **options):
    own = [NoVariance()] * without_variance
    built = glmm(formula + " + (1 | g)", data, family=family, **options)
    return built.fit(penalized=False, reml=reml, updaters=own)


def normal(data):
    return fit("y ~ x", data, reml=True)


def means(data):
    found = fit("y ~ x + C(t) * C(e)", data).marginal_means("t", by="e", which="linear")
    own, pairs = found.summary_frame()["mean"].swaplevel().sort_index(), found.contrasts()
    return own, pairs["coef"], pairs["std_err"]


def survival(data, new):
    results = fit("Surv(time, e) ~ x", data, "cox", without_variance=True)
    curves, check = results.predict_survival(new, [0.5, 1]), results.test_proportional_hazards()
    return curves, check["statistic"].iloc[0], results.predict(new, which="linear")


def simulated(data):
    results = fit("y ~ x", data, "poisson")
    return np.mean(results.simulate(400, seed=0)), results.resid_pearson.std()


def parts(data):
    results = fit("y ~ x", data, families.ZeroInflated(), zero_formula="~ x")
    return [results.predict(which=which)[:3] for which in ("zero", "count")]


def dispersion(data, family):
    return [fit("y ~ x", data, family, dispersion_formula="~ x").predict(which="dispersion")[:3]]


# Our side of each row of results, and its relative tolerance. lme4's effects are modes.
RESULTS = {
    "fixef": (lambda d, new: (lambda r: (r.params, r.cov_params(), r.llf))(normal(d)), 1e-3),
    "VarCorr": (lambda d, new: (lambda t: (t.cov, t.mean[:3]))(normal(d).random_terms["g"]), 1e-3),
    "sigma": (lambda d, new: [normal(d).scale], 1e-3),
    "sigma of gamma": (lambda d, new: [fit("y ~ x", d, "gamma").scale], 0.01),
    "sigma of nbinom2": (lambda d, new: [fit("y ~ x", d, "negativebinomial").theta], 0.01),
    "sigma of tweedie": (lambda d, new: [fit("y ~ x", d, "tweedie").scale], 0.01),
    "corStruct": (lambda d, new: [fit("y ~ x", d, residual="ar1(v | g)").serial_params], 1e-3),
    "edf": (lambda d, new: [fit("y ~ s(x)", d).edf], 0.02),
    "edf by": (lambda d, new: [fit("y ~ s(x) + s(x, by=z)", d).edf["s(x):z"]], 0.03),
    "response": (lambda d, new: [fit("y ~ x", d, "poisson").predict(new)], 0.1),
    "normal response": (lambda d, new: [normal(d).predict(new)], 1e-3),
    "survreg": (
        lambda d, new: [
            np.exp(fit("Surv(y, e) ~ x", d, "weibull", None, True).predict(new, which="linear"))
        ],
        1e-3,
    ),
    "re.form": (lambda d, new: [normal(d).predict(new, effects="zero", which="linear")], 1e-3),
    "zprob": (lambda d, new: parts(d), 0.03),
    "disp": (lambda d, new: dispersion(d, "gaussian"), 1e-3),
    "disp of gamma": (lambda d, new: dispersion(d, "gamma"), 0.01),
    "confint": (
        lambda d, new: [fit("y ~ x", d, reml=False).variance_intervals().iloc[:, -2:]],
        3e-3,
    ),
    "anova": (lambda d, new: [fit("y ~ x", d).compare_lr_test(fit("y ~ 1", d))[0]], 1e-3),
    "emmeans": (lambda d, new: means(d), 1e-3),
    "r2": (lambda d, new: (lambda r: (r.rsquared, r.icc))(normal(d)), 2e-3),
    "survfit": (survival, 2e-3),
    "simulate": (lambda d, new: simulated(d), 0.03),
}


@pytest.mark.parametrize("name", SAVED["results"])
def test_a_result(name):
    record, (numbers, tolerance) = SAVED["results"][name], RESULTS[name]
    data = table(record)
    found = np.concatenate([np.ravel(own) for own in numbers(data, data.iloc[[0, 49, 199]])])
    assert_allclose(found, np.ravel(record["numbers"]), rtol=tolerance)
