"""The likelihood of a Cox model, against other programs and brute force."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, last_state, misfit_ignored, reference_fits
from hypothesis import given, settings
from hypothesis import strategies as st
from lifetimes import COX, FixedVariance, build, lifetimes, ml
from numpy.testing import assert_allclose
from scipy import optimize, special
from simulated.placebos import REAL, placebo_run
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from glmmvb import families
from glmmvb._design.risk_sets import RiskSets
from glmmvb._fit.parameterization import parameterized
from glmmvb._postfit.measures import pair_counts
from glmmvb._vcov.efficient_scores import proportional_hazards_tests
from glmmvb.updaters import GaussianEffects, ModeEffects, QuadratureEffects

PLAIN = {name: case for name, case in reference_fits("survival").items() if "ties" in case}
on_the_boundary = pytest.mark.filterwarnings("ignore:.*on the boundary")


@on_the_boundary
@misfit_ignored
@pytest.mark.parametrize("case", PLAIN.values(), ids=PLAIN)
def test_without_a_variance_it_is_coxph(case, public_table):
    data, states = public_table(case["file"]), []
    built = build(data, case["formula"] + " + (1 | id)", families.Cox(case["ties"]))
    results = built.fit(
        penalized=False, tol=1e-6, updaters=[FixedVariance(0)], callback=states.append
    )
    assert_allclose(results.params, case["params"], atol=1e-5)
    assert_allclose(results.bse, case["bse"], rtol=1e-4)
    assert_allclose(results.llf, case["loglik"], atol=1e-5)
    assert_allclose(results.resid[:8], case["martingale"], atol=2e-3)
    assert_allclose(results.resid_deviance[:8], case["deviance"], atol=2e-3)
    curve = results.predict_survival(data[:1], case["times"])
    assert_allclose(curve.iloc[0], case["survival"], atol=1e-3)
    assert_allclose(results.test_proportional_hazards()["statistic"], case["zph"], rtol=5e-3)

    # Score residuals are what the design effects and the robust errors sum.
    state, design = states[-1]["state"], built._design
    working, n = state.working, len(data)
    centered = design.exog - np.average(design.exog, axis=0, weights=state.curvature)
    parts = working.residualize(centered, np.zeros((data.id.nunique(), 2)))
    parts *= working.scores_after(np.zeros(n))[:, None]
    parts[np.flatnonzero(design.fields["event"])] += parts[n + data.id.nunique() :]
    assert_allclose(parts[:8], case["scores"], rtol=5e-3, atol=5e-3)
    sets = RiskSets(design.response, design.frequency, False)
    concordant, pairs = pair_counts(sets, design.exog @ case["params"])
    assert_allclose(concordant.sum() / pairs.sum(), case["concordance"], atol=1e-7)


# By coxme 2.2-22, and the last by coxph of survival 3.5-3 with a normal frailty. Both approximate.
@pytest.mark.parametrize(
    "file, formula, params, bse",
    [
        ("models/kidney.csv", "Surv(time, status) ~ age + female + (1 | id)",
         [0.004289, -1.354985], [0.011710, 0.417125]),
        ("models/rats_female.csv", "Surv(time, status) ~ rx + (1 | litter)", [0.913754], [0.32288]),
        ("structures/bladder.csv", "Surv(start, stop, event) ~ thiotepa + number + size + (1 | id)",
         [-0.561902, 0.226428, -0.019890], [0.315717, 0.083640, 0.106006]),
    ],
)  # fmt: skip
def test_frailties_agree_with_r(file, formula, params, bse, public_table):
    results = ml(public_table(file), formula)
    assert np.abs((results.params - params) / bse).max() < 0.35
    assert_allclose(results.bse, bse, rtol=0.12)


def effects_on_a_grid(random, data, roots):
    """Return the rows' random parts at each node, their groups, and the nodes' log weights."""
    dimension = {"(1 | g)": 1, "(1 + x1 || g)": 2, "(1 | pair/g)": 3}[random]
    points, weights = special.roots_hermitenorm(13 if dimension == 3 else 25)
    nodes = np.array(list(product(points, repeat=dimension))).T
    logs = np.log(list(product(weights / weights.sum(), repeat=dimension))).sum(axis=1)
    if dimension == 3:
        loads = [roots[0] + 0 * data.g, roots[1] * (data.g % 2), roots[1] * (1 - data.g % 2)]
        return np.transpose(loads) @ nodes, data.pair, logs
    return (
        np.transpose([roots[0] + 0 * data.g, roots[-1] * data.x1][:dimension]) @ nodes,
        data.g,
        logs,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The baselines of the strata")
@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x1 || g)", "(1 | pair/g)"])
def test_the_profile_likelihood_and_its_errors_by_brute_force(random):
    data = lifetimes(12, 4, seed=11, sd=1.0, end=1.5).eval("pair = g // 2")
    data["y"] *= np.exp(("x1" in random) * 1.2 * data.x1 * (-1) ** (data.g // 2))
    data = data.assign(start=data.y * (data.x3 > 0) / 2, s=data.index % 2)
    results = ml(data, f"Surv(start, y, e) ~ x1 + x2 + strata(s) + {random}", tol=1e-5)
    events = data[data.e == 1]
    at_risk = (data.start.values[:, None] < events.y.values) & (
        data.y.values[:, None] >= events.y.values
    )
    at_risk = 1.0 * (at_risk & (data.s.values[:, None] == events.s.values))
    roots = np.sqrt(np.concatenate([np.diag(t.cov) for t in results.random_terms.values()]))
    x, e, k = data[["x1", "x2"]].to_numpy(), data.e.to_numpy()[:, None], 2 + len(roots)

    def profile(point):
        effects, groups, logs = effects_on_a_grid(random, data, point[2:])
        eta, member = (x @ point[:2])[:, None] + effects, np.eye(groups.max() + 1)[groups]
        risks, own = np.exp(eta), member.T @ (e * eta) + logs

        def loss(jumps):
            total = own - member.T @ ((at_risk @ np.exp(jumps))[:, None] * risks)
            means = (risks * (member @ special.softmax(total, axis=1))).sum(axis=1)
            value = special.logsumexp(total, axis=1).sum() + (jumps + 1).sum()
            return -value, np.exp(jumps) * (means @ at_risk) - 1

        start = -np.log(risks @ np.exp(logs) @ at_risk)
        return -optimize.minimize(loss, start, jac=True, tol=1e-6).fun

    point, steps = np.append(results.params, roots), 0.02 * np.eye(k)
    assert roots.min() > 0.3
    assert_allclose(results.llf, middle := profile(point), atol=2e-3)
    assert np.abs(approx_fprime(point, profile, 1e-3, centered=True)).max() < 0.02

    def bend(step):
        return (2 * middle - profile(point + step) - profile(point - step)) / 0.02**2

    information = np.diag([bend(step) for step in steps])
    for i, j in zip(*np.triu_indices(k, 1)):
        both = bend(steps[i] + steps[j]) - information[i, i] - information[j, j]
        information[i, j] = information[j, i] = both / 2
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(information)))[:2], rtol=0.01)


@settings(max_examples=30)
@given(st.integers(0, 999), st.booleans())
def test_sums_over_risk_sets_and_pairs_are_those_of_their_definitions(seed, efron):
    rng, n = np.random.default_rng(seed), 12
    start, strata, risk = rng.integers(3, size=(3, n)).astype(float)
    stop, event = start + rng.integers(1, 4, n), np.append(1, rng.random(n - 1) < 0.6)
    frequency = rng.integers(1, 3, n).astype(float)
    sets = RiskSets({"y": stop, "start": start, "event": event, "strata": strata}, frequency, efron)
    columns = []
    for stratum, time in sorted(set(zip(strata[event > 0], stop[event > 0]))):
        there = (strata == stratum) & (start < time) & (time <= stop)
        tied = there * event * (stop == time)
        count = int(tied @ frequency) if efron else 1
        columns += [there - tied * r / count for r in range(count)]
    assert_allclose(sets.exposure(np.eye(len(columns))).T, columns, atol=1e-12)
    assert_allclose(sets.at_risk(np.eye(n)), columns, atol=1e-12)

    time = stop[:, None]
    pairs = (
        (strata[:, None] == strata)
        & (start < time)
        & ((time < stop) | (time == stop) & (event == 0))
    )
    pairs = pairs * np.outer(event * frequency, frequency)
    concordant = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    assert_allclose(pair_counts(sets, risk), [m.sum(0) + m.sum(1) for m in (concordant, pairs)])


@on_the_boundary
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | h)", "ar1(0 + t | g)"])
def test_the_working_model_is_that_of_the_partial_likelihood(random):
    data = lifetimes(15, 4, seed=1).assign(h=lambda d: d.index % 2, t=lambda d: d.index % 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        state = last_state(build(data, f"Surv(y, e) ~ x1 + {random}", unpenalized="x1"), tol=1e-5)
    working, weights = state.working, state.integral.curvature
    assert working.on_the_boundary == ("h)" in random)
    mean, variance = state.predictor()
    assert_allclose(np.exp(mean + variance / 2), weights, rtol=0.02)

    at_risk = data.y.values[:, None] >= np.sort(data.y[data.e == 1])
    jumps = at_risk * state.integral.hazard.jumps
    shares = weights[:, None] * jumps / np.maximum(jumps.sum(axis=1, keepdims=True), 1e-300)
    hessian = np.diag(weights) - shares @ shares.T + np.outer(weights, weights) / weights.sum()
    z = working.factorization.design.toarray()
    assert_allclose(z.sum(axis=1), sum(root.sum() for root in working.roots))
    precision = working.structure.precision_times(np.eye(z.shape[1])) + z.T @ hessian @ z
    marginal = hessian - hessian @ z @ np.linalg.solve(precision, z.T @ hessian)
    x, subset = state.exog(state.active), state.problem.columns.subset(state.active)
    assert_allclose(working.information(subset), x.T @ marginal @ x, rtol=5e-3, atol=1e-3)
    if "ar1" in random:
        units = working.factorization.serial_units(x, z.T @ x)  # the innovations of the process
        assert_allclose(units, working.structure.whiten(z.T @ x))
    # A shift of the predictor changes the sum of the score residuals by about the information.
    columns = working.residualize(x, working.absorbed(subset))
    change = (working.scores_after(0 * x[:, 0]) - working.scores_after(x[:, 0])) @ columns
    assert_allclose(change[0], working.information(subset)[0, 0], rtol=0.05)


@pytest.mark.parametrize("slope, deviation", [(4, 0.1), (-4, 3), (0, 6)])
def test_the_best_baseline_is_found_from_far_away(slope, deviation):
    near = last_state(build(lifetimes(20, 10, sd=2), "Surv(y, e) ~ x1 + (1 | g)", unpenalized="x1"))
    far = near.replace(
        coefficients=np.array([slope, 0.0]), precision=near.precision_from([[[deviation**2]]])
    )
    updater = QuadratureEffects(25)
    far = far.replace(effects=updater.update(far))
    score = far.integral.given_baseline.score[:, None]
    assert np.ptp(far.integral.hazard.to_jumps(far.y[:, None] - score)) < 0.01
    back = updater.update(near.replace(effects=far.effects))
    assert_allclose(back.bound, updater.update(near).bound, atol=1e-7)


def test_hazards_that_differ_by_many_orders_of_magnitude():
    data = lifetimes(60, 10, sd=3, end=1e12)
    data["y"] *= np.exp(-5 * data.x3 / 1.5)
    results = ml(data, COX + " + x3")
    assert results.converged
    assert_allclose(results.params[["x1", "x2", "x3"]], [0.7, -0.7, 5], rtol=0.15)


def test_only_the_order_of_the_times_counts_and_rows_may_be_split_or_weighted():
    data = lifetimes().assign(y=lambda d: np.ceil(8 * d.y), w=lambda d: 1 + d.index % 2)
    whole = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    expected = ml(whole, tol=1e-5)
    assert_same(ml(data, freq_weights="w", tol=1e-5), expected, 1e-4)
    moved = whole.assign(y=(whole.y - 1) ** 3, x1=whole.x1 + 2000).sample(frac=1, random_state=0)
    assert_same(ml(moved, tol=1e-5), expected, 1e-4)
    # The second part starts where rounding has put it, just before the first one stops.
    cut = np.floor(whole.y / 2)
    parts = whole.assign(start=0, y=cut, e=0)[cut > 0], whole.assign(start=cut * (1 - 1e-15))
    split = ml(pd.concat(parts), "Surv(start, y, e) ~ x1 + x2 + (1 | g)", tol=1e-5)
    assert_same(split, expected, 1e-4)
    assert_allclose(split.llf, expected.llf, atol=1e-3)
    robust = [results.refit(cov_type="cluster").bse for results in (split, expected)]
    assert_allclose(*robust, rtol=0.01)


def test_the_threshold_counts_events():
    data = lifetimes(40, 10, p=10, end=0.8)
    never_at_risk = data.assign(y=0.0, e=0)
    first, second = (
        build(d, "Surv(y, e) ~ . + (1 | g)").fit() for d in (data, pd.concat([data, never_at_risk]))
    )
    assert first.selected == second.selected == ["x1", "x2"]
    expected = np.sqrt(np.log1p(data.e.sum()) + 2 * np.log(16 / 4))
    assert_allclose(
        [first._fit.estimates.threshold, second._fit.estimates.threshold], expected, rtol=0.01
    )
    assert_allclose(second.bic, -2 * second.llf + 3 * np.log(data.e.sum()))


@misfit_ignored
@pytest.mark.parametrize("family", ["cox", "poisson"])
def test_a_level_without_events_under_crossed_factors(family):
    rng, g = np.random.default_rng(7), np.arange(120) // 4
    data = pd.DataFrame({"g": g, "h": rng.integers(8, size=120), "x1": rng.normal(size=120)})
    data = data.assign(f=rng.random(120) < 0.1, y=rng.random(120))
    data["e"] = rng.poisson(np.exp(data.x1 / 2 + rng.normal(size=30)[g] - 1)) * ~data.f
    response = "Surv(y, e > 0)" if family == "cox" else "e"
    with pytest.warns() as said:
        results = ml(data, f"{response} ~ x1 + f + (1 | g) + (1 | h)", family)
    assert PerfectSeparationWarning in [w.category for w in said]
    assert results.converged and -30 < results.params["f[T.True]"] < -5
    assert np.isfinite(results.bse).all()


def test_crossed_frailties_are_near_the_exact_fit_where_one_has_no_variance():
    data = lifetimes(30, 8, seed=1).assign(h=lambda d: d.index % 8)
    with pytest.warns(EstimationWarning, match="zero for 'h'"):
        crossed = ml(data, COX + " + (1 | h)")
    exact = ml(data)
    assert_allclose(crossed.params, exact.params, atol=2e-3)
    assert_allclose(crossed.bse, exact.bse, rtol=0.02)
    normal = ml(data, updaters=[GaussianEffects()])
    assert exact.llf - 0.3 < normal.llf < exact.llf
    with pytest.warns(EstimationWarning, match="q.b. is approximate, and may have moved"):
        ml(lifetimes(100, 2, sd=3.0, end=0.3), updaters=[GaussianEffects()])


@on_the_boundary
def test_the_search_takes_no_more_columns_than_half_of_the_events():
    data = lifetimes(10, 8, p=30).assign(e=lambda d: d.y < d.y.quantile(0.1))
    assert last_state(build(data, "Surv(y, e) ~ . + (1 | g)")).problem.capacity == 3
    # With a scale, 2 k log(p / k) must stay below them too.
    assert last_state(build(data, "Surv(y, e) ~ . + (1 | g)", "weibull")).problem.capacity == 1


def test_a_column_that_the_baseline_absorbs_is_redundant():
    data = lifetimes().assign(s=lambda d: d.index % 2, f=lambda d: "f" + (d.index % 4).astype(str))
    data = data.assign(z=data.s * 0.1 + 0.7, late=0.0, start=0.0)
    with pytest.warns(CollinearityWarning, match=r"'f\[T.f3\]', 'z'"):
        results = ml(data, "Surv(y, e) ~ x1 + f + z + strata(s) + (1 | g)")
    expected = ml(data, "Surv(y, e) ~ x1 + I(f == 'f1') + I(f == 'f2') + strata(s) + (1 | g)")
    assert_allclose(results.llf, expected.llf, atol=1e-3)
    parts = data.assign(y=data.y.clip(upper=0.5), e=data.e * (data.y <= 0.5))
    split = pd.concat([parts, data[data.y > 0.5].assign(start=0.5, late=1.0)])
    with pytest.warns(CollinearityWarning, match="'late'"):
        results = ml(split, "Surv(start, y, e) ~ x1 + x2 + late + (1 | g)")
    expected = ml(data)
    assert_allclose(results.params[:2], expected.params, atol=1e-3)
    curves = [each.predict_survival(data[:3], [0.3, 1]) for each in (results, expected)]
    assert_allclose(*curves, atol=1e-3)
    early = data.assign(y=data.y * (data.index > 2), e=data.e * (data.index > 2), z=data.index <= 2)
    with pytest.warns(CollinearityWarning, match="z"):
        ml(early, "Surv(y, e) ~ x1 + z + (1 | g)")


def test_a_function_of_time_adds_nothing_to_a_covariate():
    data = lifetimes(20, 10, sd=1.5).assign(y=lambda d: np.ceil(4 * d.y))
    split = data.merge(pd.DataFrame({"stop": np.arange(1, 13)}), how="cross").query("stop <= y")
    split = split.eval("e = e * (stop == y)").eval("start = stop - 1").assign(o=0)
    # One row of no weight links all periods, so that the covariate is not centered in them.
    split = pd.concat([split, split[:1].assign(start=0, stop=20, e=0, o=-40)])
    split["trend"] = split.stop * (split.o == 0)
    formulas = (f"Surv(start, stop, e) ~ I(x3 + {c} * trend) + (1 | g)" for c in (0, 9))
    fits = [ml(split, formula, offset="o") for formula in formulas]
    assert_allclose(*([each.params.iloc[0], each.bse.iloc[0]] for each in fits), atol=2e-4)


def test_many_strata_warn_that_they_bias_the_variance():
    data = lifetimes(80, 4).assign(s=np.random.default_rng(0).integers(24, size=320))
    with pytest.warns(EstimationWarning, match="too low by about [01].[0-9] standard errors"):
        many = ml(data, COX + " + strata(s)")
    few = ml(data, COX + " + strata(s % 3)")
    assert many.cov_re.iloc[0, 0] < 0.75 * few.cov_re.iloc[0, 0]


def test_the_check_of_proportional_hazards_warns_and_allows_for_the_frailties():
    data = lifetimes(60, 5).assign(z=lambda d: d.g % 2)
    crossing = data.assign(y=data.y ** (1 + 2 * data.z))
    with pytest.warns(SpecificationWarning, match="effect of 'z' clearly changes with time"):
        table = ml(crossing, COX + " + z").test_proportional_hazards()
    assert table.index.tolist() == ["x1", "x2", "z", "GLOBAL"] and table["df"].tolist() == [
        1,
        1,
        1,
        3,
    ]
    # In rows that are split at each event, the term in time is a column like any other.
    data = lifetimes(15, 4, seed=3).assign(z=lambda d: d.g % 2).sort_values("y")
    steps = data.assign(time=data.y, before=(1 - data.e / np.arange(len(data), 0, -1)).cumprod())
    steps = steps.assign(km=1 - steps.before.shift(fill_value=1.0)).query("e == 1")
    steps = steps.assign(start=steps.time.shift(fill_value=0.0))[["start", "time", "km"]]
    split = data.merge(steps, how="cross").query("time <= y").eval("e = e * (time == y)")
    formula = "Surv(start, time, e) ~ x1 + z + z:km + (1 | g)"
    state = last_state(build(split, formula, unpenalized=["x1", "z"]), tol=1e-5)
    score = state.integral.quadratic(np.arange(4))
    expected = score.gradient[:4] @ np.linalg.solve(score.information[:4, :4], score.gradient[:4])
    found = ml(data, "Surv(y, e) ~ x1 + z + (1 | g)").test_proportional_hazards()
    assert_allclose(found.loc["z", "statistic"], expected, rtol=0.03)


def test_the_check_of_proportional_hazards_allows_for_shrunken_coefficients():
    model = build(lifetimes(100, 5), "Surv(y, e) ~ x1 + (1 | g)", unpenalized="x1")
    best, design = last_state(model), parameterized(model._design, model.fit()._fit.options).design
    shrunken = best.replace(coefficients=0.8 * best.coefficients)
    shrunken = shrunken.replace(effects=QuadratureEffects().update(shrunken))
    roots = [
        proportional_hazards_tests(design, state, np.arange(1))[0][1].statistic ** 0.5
        for state in (best, shrunken)
    ]
    assert_allclose(*roots, atol=0.01)


def test_group_means_are_neither_advised_nor_fitted_for_covariates_that_change():
    data = lifetimes(80, 5, sd=0.5).assign(start=0.0)
    data["x1"] += np.random.default_rng(1).normal(0, 2, 80)[data.g]
    with pytest.warns(SpecificationWarning, match="mundlak=True"):
        ml(data)
    formula = "Surv(start, y, e) ~ x1 + x2 + (1 | g)"
    assert "mundlak" not in str(ml(data, formula).summary())
    with pytest.raises(ValueError, match="does not work with mundlak=True"):
        ml(data, formula, mundlak=True)


def test_what_cannot_fit_the_baseline_is_refused():
    class Other(families.Cox):
        def log_density(self, y, eta, dispersion):
            return super().log_density(y, 2 * eta - eta, dispersion)

    built = build(lifetimes())
    for options in {"method": "paper"}, {"updaters": [ModeEffects()]}:
        with pytest.raises(ValueError, match="does not work with"):
            built.fit(**options)
    with pytest.raises(ValueError, match="log_density of its own"):
        ml(lifetimes(), family=Other())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_placebos_stay_out_of_real_data(public_table):
    file, formula, group = REAL["bladder"]
    rng, data = np.random.default_rng(0), public_table(file)
    assert sum(placebo_run(data, formula, group, rng) for _ in range(6)) <= 1
