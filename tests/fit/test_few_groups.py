"""What the default says of few groups: REML, degrees of freedom, and Kenward and Roger's errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored, model, reference_fits
from numpy.testing import assert_allclose
from scipy import stats

from glmmvb import Priors, datasets, families, updaters

TRIAL = "y ~ arm + x + (1 | g)"


def trial(seed=0, groups=6, rows=15):
    """Whole groups get an arm without an effect. x has one, and is the same in each group."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": np.tile(np.linspace(-1, 1, rows), groups)})
    data["eta"] = 0.8 * data.x + rng.normal(size=groups)[g]
    return data.assign(y=data.eta + rng.normal(size=len(g)))


def test_a_balanced_trial_has_the_analysis_of_variance():
    data = trial()
    results, means = model(data, TRIAL, "gaussian").fit(penalized=False), data.groupby("g").y.mean()
    exact = stats.ttest_ind(means[1::2], means[::2])
    assert results.reml and results.pvalues["arm"] == pytest.approx(exact.pvalue, rel=1e-3)
    between = (means[1::2].var() + means[::2].var()) / 2
    assert results.cov_re.iloc[0, 0] == pytest.approx(between - results.scale / 15, rel=1e-3)
    assert "Random effects, by REML" in str(results.summary())


@pytest.mark.parametrize("formula", [TRIAL, "y ~ arm + s(x) + (1 | g)"])
@pytest.mark.parametrize("penalized", [True, False])
def test_the_likelihood_stays_that_of_ml(formula, penalized):
    built = model(trial().eval("y = y + 2 * x**2"), formula, "gaussian")
    default, ml, reml = (built.fit(penalized=penalized, reml=r) for r in (None, False, True))
    assert (default.llf, default.aic, default.bic) == (ml.llf, ml.aic, ml.bic)
    assert default.cov_re.equals(reml.cov_re) and reml.llf != ml.llf
    assert default.cov_re.iloc[0, 0] > 1.1 * ml.cov_re.iloc[0, 0]
    assert (default.reml, ml.reml, default.refit().reml) == (True, False, True)
    assert "REML" not in str(ml.summary())


@pytest.mark.parametrize("seed", range(4))
def test_reml_loses_no_term_that_the_tests_have_kept(seed):
    data = trial(seed, groups=5)
    data = data.assign(z=np.sin(data.g), w=np.cos(data.g)).eval("y = y + 6 * arm + 4 * z")
    built = model(data, "y ~ arm + z + w + x + (1 | g)", "gaussian")
    assert built.fit().params.equals(built.fit(reml=False).params)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"priors": Priors(wishart_df=3)}, {}),
        ({"dispersion_formula": "~ arm"}, {}),
        ({}, {"updaters": [updaters.WishartPrecision()]}),
        ({}, {"updaters": [updaters.QuadratureEffects()]}),
    ],
)
def test_where_reml_does_not_apply_the_groups_still_give_the_df(settings, options):
    results = model(trial(), TRIAL, "gaussian", **settings).fit(penalized=False, **options)
    assert not results.reml
    assert results.summary_frame().loc["arm", "df"] == pytest.approx(4, abs=0.1)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "ordinal", "cox", "student"])
def test_other_families_take_their_df_from_the_groups(family):
    data, rng = trial(2, groups=9, rows=60), np.random.default_rng(0)
    data["three"] = "a" + (data.g % 3).astype(str)
    data["y"] = {
        "poisson": rng.poisson(np.exp(1 + data.eta)),
        "binomial": data.y > 0,
        "gamma": rng.gamma(3, np.exp(data.eta)),
        "ordinal": np.digitize(data.y, [-0.5, 0.5]),
        "cox": rng.exponential(np.exp(data.eta)),
        "student": data.y,
    }[family]
    response = "Surv(y, y > 0)" if family == "cox" else "y"
    results = model(data, f"{response} ~ three + x + (1 | g)", family).fit(penalized=False)
    df, joint = results.summary_frame()["df"], results.wald_test_terms().table.loc["three"]
    assert_allclose([df["three[T.a1]"], joint["df_denom"]], 9 - 3, atol=0.3)
    assert df["x"] > 400
    t = results.tvalues["three[T.a1]"]
    assert results.pvalues["three[T.a1]"] == pytest.approx(2 * stats.t.sf(abs(t), 6), rel=0.15)


def test_a_random_slope_has_the_df_of_its_groups():
    data, rng = trial(groups=8, rows=200), np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(2 + data.eta / 3 + rng.normal(0, 0.5, 8)[data.g] * data.x))
    results = model(data, "y ~ x + (1 + x | g)").fit(penalized=False)
    assert_allclose(results.summary_frame()["df"], 7, atol=0.1)


@pytest.mark.parametrize("added", ["(1 | g) + (1 | h)", "(1 | g) + ar1(0 + t | g)", "(x | g)"])
def test_in_a_normal_model_those_df_are_near_remls(added):
    class Normal(families.Family):
        has_dispersion = True

        def mean(self, eta):
            return eta

        def log_density(self, y, eta, dispersion):
            return families.Gaussian().log_density(y, eta, dispersion)

    data = trial(1, groups=12, rows=10).assign(
        h=lambda d: d.index % 10 // 2, t=lambda d: d.index % 10
    )
    data = data.eval(
        "y = y + 4 * sin(2 * h) * @crossed + sin(t / 2 + g) + 2 * cos(3 * g)",
        local_dict={"crossed": "| h" in added},
    )
    ours, reml = (
        model(data, f"y ~ arm + x + {added}", f).fit(penalized=False)
        for f in (Normal(), "gaussian")
    )
    assert_allclose(ours.summary_frame()["df"], reml.summary_frame()["df"], rtol=0.25)


@misfit_ignored
@pytest.mark.parametrize("name", reference_fits("mmrm"))
def test_kenward_and_roger_agree_with_mmrm(name, public_table):
    case = reference_fits("mmrm")[name]
    data = public_table(case["file"])
    data = data[(pd.factorize(data[case["group"]])[0] + 1) % case["every"] == 0]
    built = model(data, case["formula"], "gaussian", residual=case["residual"])
    results = built.fit(penalized=False)
    names = [n.replace("[T.", "").replace("]", "") for n in results.params.index[1:]]
    table = results.summary_frame().set_axis(["(Intercept)", *names]).loc[case["columns"]]
    assert_allclose(
        table[["coef", "std_err", "df"]].T, [case[k] for k in ("params", "bse", "df")], 2e-3
    )
    joint = results.f_test(np.eye(len(table))[1:])
    assert_allclose([joint.fvalue, joint.df_denom], case["joint"], rtol=2e-3)
    assert "Kenward-Roger" in str(results.summary())


def test_with_complete_visits_their_f_test_is_hotellings():
    data = datasets.simulate([], n_groups=12, group_size=4, seed=0).assign(t=lambda d: d.index % 4)
    results = model(data, "y ~ C(t)", "gaussian", residual="us(t | group)").fit(penalized=False)
    changes = np.diff(data.y.to_numpy().reshape(12, 4))
    mean = changes.mean(axis=0)
    statistic = 12 * mean @ np.linalg.solve(np.cov(changes.T), mean) * 9 / (3 * 11)
    test = results.wald_test_terms().table.loc["C(t)"]
    assert_allclose(test[["statistic", "df_denom"]], [statistic, 9], rtol=2e-3)


@misfit_ignored
def test_the_inflation_under_us_never_turns_back(monkeypatch):
    data, errors = trial(groups=12, rows=3), []
    for error in 0.0, 0.5, 1.0, 3.0:
        monkeypatch.setattr(
            "glmmvb._vcov.variance_parameters.weights_error",
            lambda working, basis, columns, together, e=error: np.full(columns.shape[1], e),
        )
        built = model(data, "y ~ arm", "gaussian", residual="us(x | g)", unpenalized=["arm"])
        errors.append(built.fit().bse["arm"])
    assert np.isfinite(errors).all() and errors == sorted(errors) and errors[1] > errors[0]
