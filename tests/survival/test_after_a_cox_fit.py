"""What works on the results of a Cox model, and what is refused by name."""

import io

import numpy as np
import pytest
from lifetimes import COX, FixedVariance, build, lifetimes, ml
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.sm_exceptions import ValueWarning

FORMULA = "Surv(y, e) ~ . + strata(s) + (1 | g)"


@pytest.fixture(scope="module")
def data():
    data = lifetimes(40, 6, p=14).assign(s=lambda d: np.where(d.index % 2, "a", "b"))
    return data.assign(y=data.y * (1 + 3 * (data.s == "a")), x2=data.x2 - 5)


@pytest.fixture(scope="module")
def results(data):
    return build(data, FORMULA).fit()


def test_the_summary(data, results):
    text = " ".join(str(results.summary()).split())
    assert results.selected == ["x1", "x2"] and "Intercept" not in results.params
    assert f"No. events: {data.e.sum()} " in text and "No. strata: 2" in text
    ratios = results.summary_frame(exponentiate=True).loc["x1"]
    assert_allclose(ratios["hazard_ratio"], np.exp(results.debias("x1").params))
    assert_allclose(ratios["shrunk"], np.exp(results.params["x1"]))
    assert f"Hazard ratio [0.025 0.975] x1 {ratios.hazard_ratio:.4f} {ratios.ci_lower:.4f}" in text


def test_curves_within_a_group_and_over_groups(data, results):
    rows, times = data[:4], [0, 0.3, 1]
    own, zero, over = (
        results.predict_survival(rows, times, effects=e)
        for e in ("conditional", "zero", "marginal")
    )
    frailty = results.random_effects[0].iloc[0]
    assert (own[0] == 1).all() and own.columns.tolist() == times
    assert_allclose(own, zero ** np.exp(frailty))
    assert_allclose(results.predict_survival(times=times)[:4], own)
    draws = np.sqrt(results.cov_re.iloc[0, 0]) * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    assert_allclose(over, (zero.to_numpy()[..., None] ** np.exp(draws)).mean(axis=2), atol=1e-4)
    # A row's curve at its own time gives its expected events, but for the spread of its frailty.
    expected = -np.log(np.diag(results.predict_survival(rows, rows.y)))
    spread = np.exp(results.random_terms["g"].sd.iloc[0, 0] ** 2 / 2)
    assert_allclose(expected * spread, rows.e - results.resid[:4], rtol=0.01)

    lines = results.plot_survival(rows).axes[0].lines
    assert_allclose(lines[1].get_ydata(), results.predict_survival(rows).iloc[1])
    assert lines[0].get_drawstyle() == "steps-post"
    pyplot.close("all")


def test_curves_say_what_they_lack(data, results):
    with pytest.warns(ValueWarning, match="follow-up of a stratum ends at"):
        results.predict_survival(data[:2], 5)
    gap = data[:2].assign(s=["a", None])
    assert results.predict_survival(gap, 1)[1].isna().tolist() == [False, True]
    for rows, times, message in [
        (data.drop(columns="s"), 1, "needs its stratum: give the rows 's'"),
        (data.assign(s="c"), 1, "Row 0 is in a stratum that the fit has not seen"),
        (data, [-1], "at least 0"),
        (data, [np.nan], "at least 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.predict_survival(rows, times)
    counts = ml(data, "e ~ x1 + (1 | g)", "binomial")
    for method in counts.predict_survival, counts.test_proportional_hazards:
        with pytest.raises(ValueError, match="not binomial"):
            method()


def test_saving_without_the_rows(data, results):
    file, copy = io.BytesIO(), results.refit()
    curves, summary = copy.predict_survival(data, [0.5, 1]), str(copy.summary())
    copy.save(file, remove_data=True)
    loaded = results.load(io.BytesIO(file.getvalue()))
    assert (
        loaded.predict_survival(data, [0.5, 1]).equals(curves) and str(loaded.summary()) == summary
    )
    assert loaded._fit.estimates.baseline.log_expected is None


@pytest.mark.slow
def test_debias_the_average_and_the_bootstrap(data, results):
    debiased, refit = results.debias(), results.refit()
    alone = ml(data, "Surv(y, e) ~ x1 + x2 + x3 + strata(s) + (1 | g)")
    whole = results.model.fit(penalized=False)  # among so few terms, all are controls
    assert_allclose(debiased.params, whole.params, atol=1e-3)
    assert (debiased.bse > whole.bse).all() and (debiased.bse < 1.5 * whole.bse).all()
    average = results.average(draws=160)
    assert_allclose(average.params, refit.params, atol=0.06)
    assert (
        np.corrcoef(average.predict(data, which="linear"), refit.predict(which="linear"))[0, 1]
        > 0.99
    )
    assert results.bootstrap(2, seed=0).selection_frequency[["x1", "x2"]].tolist() == [1, 1]
    low, high = refit.variance_intervals().iloc[0, 1:]
    ends = [ml(data, COX + " + strata(s)", updaters=[FixedVariance(v)]).llf for v in (low, high)]
    assert_allclose(ends, refit.llf - stats.chi2.isf(0.05, 1) / 2, atol=0.01)
    with pytest.warns(ValueWarning, match="selection"):
        assert_allclose(alone.compare_lr_test(refit)[0], alone.tvalues["x3"] ** 2, rtol=0.02)
    again = build(data.eval("x2 = x2 + 3000"), FORMULA.replace(" + strata(s)", " - s"))
    assert_allclose(again.fit(start_params=results.params).params, again.fit().params, atol=2e-3)
    tests = [each.test_proportional_hazards()["statistic"] for each in (results, refit)]
    assert_allclose(*tests, rtol=0.05, atol=0.02)


@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_the_only_variance_is_tested_against_a_plain_cox_fit(data):
    plain = PHReg.from_formula("y ~ x1 + x2", data, status="e", strata="s", ties="efron").fit()
    full = ml(data, COX + " + strata(s)")
    statistic, pvalue, df = full.compare_lr_test(plain)
    assert_allclose([statistic, df], [2 * (full.llf - plain.llf), 1])
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="PHReg with the rows, the strata and the ties"):
        ml(data).compare_lr_test(plain)
    with pytest.raises(ValueError, match="different rows, responses"):
        full.compare_lr_test(ml(data, "Surv(y, e) ~ x1 + (1 | g)"))


@pytest.mark.filterwarnings("ignore:.*on the boundary")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
def test_robust_errors_are_near_lin_and_weis_with_many_clusters():
    data = lifetimes(300, 3, sd=1.0).assign(z=lambda d: d.g % 2)
    data["y"] /= 1 + 9 * data.z
    built = build(data, "Surv(y, e) ~ x1 + z + (1 | g)")
    results = built.fit(penalized=False, cov_type="cluster", updaters=[FixedVariance(0)])
    # Breslow's estimate, and the score residuals from their definition.
    x, risk = data[["x1", "z"]].to_numpy(), results.predict().to_numpy()
    at_risk = (data.y.values[:, None] >= data.y[data.e == 1].values) * risk[:, None]
    shares = at_risk / at_risk.sum(axis=0)
    means = shares.T @ x
    scores = shares @ means - shares.sum(axis=1)[:, None] * x
    scores[data.e == 1] += x[data.e == 1] - means
    sums = np.eye(300)[data.g].T @ scores
    bread = np.linalg.inv((x.T * shares.sum(axis=1)) @ x - means.T @ means)
    assert_allclose(results.bse, np.linalg.norm(sums @ bread, axis=0), rtol=0.012)


def test_margins_are_relative_to_the_average_row(data):
    data = data.assign(arm=data.x3 > 0)
    fits = [ml(d, COX + " + arm") for d in (data, data.eval("x2 = x2 + 3000"))]
    assert_allclose(*(each.get_margeff().summary_frame() for each in fits), rtol=1e-3, atol=1e-6)
    assert_allclose(*(each.marginal_means("arm").summary_frame() for each in fits), rtol=1e-3)
    effects, results = fits[0].get_margeff(method="eydx"), fits[0]
    assert_allclose(effects.margeff[results.params.index], results.params, rtol=1e-3)
    means = results.marginal_means("arm").summary_frame()["mean"]
    assert_allclose(np.log(means), results.params.iloc[0] * (np.arange(2) - data.arm.mean()))
    assert_allclose(fits[1].resid, results.resid, atol=1e-3)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_cross_validation_reports_the_concordance(family):
    data = lifetimes(30, 4).eval("x1 = x1 + 3000").assign(s=lambda d: d.g % 2 * (family == "cox"))
    checked = build(data, COX + " + strata(s)" * (family == "cox"), family).cross_validate(folds=2)
    rows, right, pairs = checked.predictions, 0, 0
    for _, part in rows.join(data).groupby(["fold", "s"]):
        risk = part.fit.to_numpy() * (1 if family == "cox" else -1)
        comparable = (part.y.values[:, None] < part.y.values) * part[["e"]].to_numpy()
        right += (comparable * (risk[:, None] > risk)).sum()
        pairs += comparable.sum()
    frame = checked.summary_frame()
    assert_allclose(frame["concordance"][:2], [0.5, right / pairs])
    assert right / pairs > 0.6 and 0.01 < frame.loc["fit", "concordance_se"] < 0.06
    assert "Concordance" in str(checked.summary())
    lowest, *_, highest = (
        np.interp(0.7, *line.get_data()) for line in checked.plot().axes[0].lines
    )
    assert lowest > highest + 0.2
    pyplot.close("all")


def test_slopes_and_smooths_are_selected():
    data = lifetimes(40, 15, p=4, seed=2)
    slopes = np.random.default_rng(0).normal(0, 0.6, 40)[data.g]
    data["y"] *= np.exp(-(slopes * data.x1 + np.sin(2 * data.x3)) / 1.5)
    formula = "Surv(y, e) ~ x1 + x2 + s(x3) + x4 + (1 + x1 + x4 || g)"
    results = build(data.assign(e=1), formula, select_random=True).fit()
    assert results.selected_random == {"g": ["x1"]} and results.edf["s(x3)"] > 3
    assert results.params["x4"] == 0 and "s(x3)[0]" not in str(results.summary())


@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_refusals_name_their_way_out(data, results):
    crossed = ml(data.assign(h=data.index % 7), COX + " + (1 | h)")
    with pytest.raises(ValueError, match="no model of the censoring. Use fit.cluster"):
        crossed.bootstrap(2)
    lonely = build(data.assign(e=data.index == 0), "Surv(y, e) ~ x1 + (1 | g)")
    with pytest.raises(ValueError, match="cannot be fitted: There is no event"):
        lonely.cross_validate(folds=2)
    with pytest.raises(ValueError, match="new_groups=True does not work with Surv"):
        results.average(new_groups=True)
    with pytest.raises(NotImplementedError, match="predict_survival"):
        results.simulate()
    with pytest.raises(NotImplementedError, match="resid_deviance"):
        results.resid_pearson  # noqa: B018
