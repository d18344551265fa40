"""The errors, tests and intervals of a default fit."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from algorithms import forced
from helpers import fit, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from simulated import kept_terms, misfits
from statsmodels.tools.sm_exceptions import CollinearityWarning

import glmmvb
from glmmvb import datasets, updaters
from glmmvb._fit.fitting import fit_tables
from glmmvb._postfit.debias import term_fits

pytestmark = misfit_ignored
ALL = "y ~ . + (1 | group)"
ENDS = ["ci_lower", "ci_upper"]


def normal(data, formula=ALL, **settings):
    return fit(data, formula, "gaussian", **settings)


def words(shown):
    return " ".join(str(shown).split())


@pytest.fixture(scope="module")
def trial():
    """The arm and x2 are near their thresholds, and x1 is far above."""
    data = datasets.simulate([0.8, 0.17, *[0] * 18], n_groups=50, group_size=8, seed=3)
    data["arm"] = np.resize(list("abc"), len(data))
    return data.assign(y=data.y + 0.45 * (data.arm == "b"))


# Which numbers the table has


def test_with_few_candidates_the_estimates_are_those_of_the_full_fit(frame):
    results = model(frame).fit(cov_type="cluster")
    full = model(frame).fit(penalized=False, cov_type="cluster").summary_frame()
    columns = ["coef", "std_err", "df"]
    assert_allclose(
        *(t.loc[results.selected, columns] for t in (results.summary_frame(), full)), 2e-3
    )
    assert results.summary_frame()["shrunk"].equals(results.params.rename("shrunk"))


@pytest.mark.parametrize("candidates", [10, 300])
def test_a_term_named_in_advance_has_the_interval_of_debias(candidates):
    """Among many candidates, the selected terms are reached by Newton steps."""
    effects = [0.1, *[0.5] * 12, *[0] * candidates]
    results = normal(datasets.simulate(effects, correlation=0.4, seed=0), unpenalized="x1")
    assert len(results.selected) > 11
    assert_allclose(results.tidy().loc["x1"], results.debias("x1").tidy().loc["x1"], rtol=1e-6)


def test_a_cluster_trial_gets_the_t_test_on_its_means():
    data = datasets.simulate([0.0], n_groups=6, group_size=15, seed=0).eval("d = group % 2")
    means = data.groupby("group")["y"].mean()
    exact = stats.ttest_ind(means[1::2], means[::2])
    results = normal(data, "y ~ d + (1 | group)", unpenalized="d")
    assert_allclose(results.conf_int().loc["d"], exact.confidence_interval(), rtol=0.01)
    assert results.pvalues["d"] == pytest.approx(exact.pvalue, rel=0.01)


@pytest.mark.slow
def test_a_treatment_is_not_confounded_by_dropped_terms():
    rng = np.random.default_rng(0)
    runs = [kept_terms.named_run(kept_terms.confounded, rng) for _ in range(25)]
    ours, refit = np.sum(runs, axis=0)
    assert ours <= 3 and refit >= 10


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "unit"), [("normal", 0.05), ("overdispersed counts", 0.07)])
def test_the_intervals_of_kept_terms_cover(kind, unit):
    rng = np.random.default_rng(0)
    ours, refit = np.vstack([kept_terms.kept_run(kind, unit, rng)[0] for _ in range(30)]).T
    assert ours.mean() > 0.92 and ours.mean() > refit.mean()


def test_luck_widens_an_interval_toward_zero_and_only_near_the_threshold(trial):
    results = normal(trial)
    ours, plain = results.tidy(), results.debias(["x1", "x2"]).tidy()
    assert_allclose(ours.loc["x1", ENDS], plain.loc["x1", ENDS], rtol=1e-6)
    assert ours.loc["x2", "ci_upper"] == pytest.approx(plain.loc["x2", "ci_upper"])
    assert ours.loc["x2", "ci_lower"] < plain.loc["x2", "ci_lower"] - plain.loc["x2", "std_err"] / 2
    assert ours.loc["x2", "pvalue"] == pytest.approx(plain.loc["x2", "pvalue"] * 21 / 3, rel=1e-4)
    joint = results.debias("arm").term_tests.loc["arm", "pvalue"]
    assert results.wald_test_terms().table.loc["arm", "pvalue"] == pytest.approx(7 * joint, 1e-4)


def test_the_room_is_how_far_the_estimate_can_fall_before_the_term_is_dropped():
    """The control x2 makes the debiased estimate far noisier than that of the selection."""
    data = datasets.simulate([0.0, 0.0], n_groups=200, seed=1)
    data["x2"] = data.x1 + data.x2 / 2
    data[["x1", "x2"]] -= data.groupby("group")[["x1", "x2"]].transform("mean")
    own = sm.OLS(data.x1, data.x2).fit().resid  # moves the estimate, and nothing independent of it
    noise = sm.OLS(data.y, data[["x1", "x2"]]).fit().resid
    data["y"] = noise + 0.16 * data.x1
    barred = Banning(1)
    results = model(data, ALL, "gaussian").fit(cov_type="model")
    (room,) = results._estimated().truncation(np.array([[0.0, 1.0]])).down
    assert results.selected == ["x1"] and 2 < room < 6
    for share, expected in [(0.93, ["x1"]), (1.07, [])]:
        moved = data.assign(y=data.y - share * room * results.bse["x1"] * own)
        assert model(moved, ALL, "gaussian").fit(updaters=[barred]).selected == expected


class Banning(updaters.GammaShrinkage):
    def __init__(self, term):
        self.term = term

    def update(self, state):
        found = super().update(state)
        found.mean[self.term] = 1e12
        return found


def rough_room(results, term):
    """That of an estimate which is the selection's own."""
    row = results.evidence.loc[term]
    return (np.sqrt(row["statistic"]) - np.sqrt(row["threshold"])) / np.sqrt(row["design_effect"])


def test_the_room_is_in_standard_errors_that_allow_for_the_design_effect():
    data, family = misfits.draw(np.random.default_rng(0), "overdispersed, θ = 1", p=5)
    results = fit(data, "y ~ . + (1 | g)", family)
    assert results.evidence.loc["x1", "design_effect"] > 3
    assert results.get_margeff()._truncation.down[1] == pytest.approx(
        rough_room(results, "x1"), 0.25
    )


def test_the_slope_of_one_arm_in_three_is_a_part_of_the_main_effect(trial):
    """The main effect passes by itself, so the interaction's smaller room does not bind."""
    results = normal(
        trial.assign(y=trial.y + trial.x1 * (trial.arm == "a")), "y ~ x1 * arm + (1 | group)"
    )
    assert "x1:arm" in results.credible_sets
    (room,) = results._estimated().truncation(1.0 * (results.params.index == "x1")[None]).down
    assert room == pytest.approx(np.sqrt(3) * rough_room(results, "x1"), rel=0.15)


def test_without_a_threshold_the_false_coverage_rate_stands_alone(trial):
    results = normal(trial.drop(columns="arm"), priors=glmmvb.Priors(shrinkage=40.0))
    row, share = results.summary_frame().loc["x1"], len(results.selected) / 20
    half = stats.t.isf(0.025 * share, row["df"]) * row["std_err"]
    assert share < 0.5
    assert_allclose(row[ENDS].astype(float), [row["coef"] - half, row["coef"] + half])


def test_the_refit_and_the_article_keep_their_own_errors(frame):
    refit = fit(frame).refit()
    fixed = model(frame, "y ~ x1 + x2 + f + (1 | group)").fit(penalized=False)
    assert_allclose(refit.tidy().drop("x3"), fixed.tidy(), rtol=1e-3)
    with pytest.warns(Warning):
        paper = model(frame).fit(method="paper", maxiter=5)
    assert_allclose(paper.conf_int()[1], paper.params + stats.norm.ppf(0.975) * paper.bse)
    assert all("too small" in words(results.summary()) for results in (refit, paper))


@settings(max_examples=4)
@given(st.floats(-1e3, 1e3), st.sampled_from([-1e4, 1e-3]), st.permutations(range(20)))
def test_the_table_depends_on_no_unit_origin_or_order(trial, origin, unit, order):
    data = trial[["y", "group", "arm", *(f"x{j + 1}" for j in order)]]
    found = normal(data.assign(x2=(data.x2 + origin) * unit)).tidy().loc["x2"]
    expected = normal(trial).tidy().loc["x2"]
    assert found["pvalue"] == pytest.approx(expected["pvalue"], rel=1e-3)
    assert_allclose(np.sort(found[ENDS] * unit), expected[ENDS], rtol=1e-3)


# All that follows from it


@pytest.mark.parametrize("use_t", [True, False])
def test_the_tests_and_the_tables_agree(trial, use_t):
    results = normal(trial)
    results.use_t = use_t
    table = results.tidy(0.1).dropna()
    each = results.t_test(np.eye(len(results.params))[results.params != 0])
    assert_allclose(np.c_[each.effect, each.sd, each.pvalue, each.conf_int(0.1)], table)
    assert_allclose(results.conf_int(0.1).dropna(), table[ENDS])
    assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse.fillna(0))
    assert results.wald_test("x2").pvalue == pytest.approx(results.pvalues["x2"])
    terms = results.wald_test_terms().table["pvalue"]
    assert terms["arm"] == pytest.approx(results.wald_test("arm[T.b], arm[T.c]").pvalue)
    assert results.t_test(f"x2 = {table.loc['x2', 'ci_lower']}").pvalue == pytest.approx(0.1, 1e-4)
    assert results.conf_int(results.pvalues["x2"]).loc["x2", 0] == pytest.approx(0, abs=1e-7)
    pairs = results.t_test_pairwise("arm").result_frame
    assert pairs.iloc[0, 3] == pytest.approx(results.pvalues["arm[T.b]"])


def test_linear_margins_are_the_rows_of_the_table(trial):
    results = model(trial, ALL, "gaussian").fit(cov_type="cluster")
    table, means = results.tidy().loc[results.selected], results.marginal_means("arm")
    assert_allclose(results.get_margeff().tidy().loc[results.selected], table, rtol=1e-4)
    first = means.contrasts().loc["a - b"]
    assert_allclose(-first[ENDS[::-1]], table.loc["arm[T.b]", ENDS], rtol=1e-4)
    plain = results.debias("arm").marginal_means("arm")
    assert first["pvalue_adj"] > 3 * plain.contrasts().loc["a - b", "pvalue_adj"]


def test_a_mean_is_widened_toward_the_average():
    data = datasets.simulate([0.0], variance=0.1, seed=0)
    data["arm"] = np.where(data.index % 10, "a", "b")
    data["y"] += (data.arm == "b") * (0.5 - data.groupby("arm")["y"].mean().diff().iloc[1])
    results = normal(data)
    ours, plain = (r.marginal_means("arm").tidy().loc["b"] for r in (results, results.debias()))
    assert ours["ci_lower"] < plain["ci_lower"] - plain["std_err"] / 5
    assert ours["ci_upper"] == pytest.approx(plain["ci_upper"])


def test_the_effect_on_a_falling_probability_is_widened_toward_zero_too(trial):
    data = trial.assign(y=pd.qcut(trial.y + 0.1 * trial.x2, 3, labels=False))
    effects = fit(data, ALL, "ordinal").get_margeff().tidy().loc["x2"]
    lean = effects[ENDS].mean(axis=1) - effects["coef"]
    assert effects["coef"][0] < 0 < effects["coef"][2] and lean[0] > 0 > lean[2]


def test_a_dropped_factor_does_not_change_the_population_of_the_means(trial):
    site = np.where(trial.index % 40 == 7, "rare", "usual")
    data = trial.assign(site=site, y=trial.y + 0.6 * (site == "rare"))
    results = normal(data)
    assert "site" not in results.credible_sets
    ours, refit = (r.marginal_means("arm").tidy() for r in (results, results.refit()))
    assert_allclose(ours["coef"], refit["coef"], atol=0.05)
    assert (np.ptp(ours[ENDS].to_numpy(), axis=1) < 5.2 * ours["std_err"]).all()


def test_means_are_estimable_beside_a_kept_factor_with_dropped_towns(trial):
    town = np.arange(len(trial)) // 3 % 7
    data = trial.assign(town=pd.Categorical(town), region=np.where(town < 2, "north", "south"))
    data["y"] += 2 * (town < 2) + (data.arm == "b")
    results = normal(data, "y ~ arm + region + town + (1 | group)")
    assert list(results.credible_sets) == ["arm", "region"]
    ours, refit = (r.marginal_means("arm").tidy()["coef"] for r in (results, results.refit()))
    assert_allclose(ours, refit, atol=0.03)


def test_a_mean_of_an_empty_cell_has_no_estimate(trial):
    data = trial.assign(h=np.where(trial.x3 > 0, "u", "v")).query("arm != 'c' or h != 'v'")
    with pytest.warns(CollinearityWarning):
        results = normal(data, "y ~ arm * h + (1 | group)", unpenalized="arm:h")
    with pytest.warns(Warning, match="cannot be estimated"):
        assert results.marginal_means("arm").tidy()["coef"].isna().tolist() == [False, False, True]


def test_a_contrast_has_the_controls_of_its_row_in_a_further_predictor(trial):
    data = trial.assign(y=trial.y + (trial.arm == "b"))
    results = normal(data, "y ~ arm + x1 + (1 | group)", dispersion_formula="~ arm + x2")
    assert "dispersion~arm" not in results.credible_sets
    first = results.marginal_means("arm", which="linear").contrasts().iloc[0]
    assert -first["coef"] == pytest.approx(results.tidy().loc["arm[T.b]", "coef"], abs=1e-6)


def test_a_curve_stays_smooth_in_its_plot():
    data = datasets.simulate([0.0], n_groups=60, seed=0).eval("y = y + x1**2 / 2")
    results = normal(data, "y ~ s(x1) + (1 | group)")
    ours, refit = (r.plot_effect("x1").axes[0].lines[0] for r in (results, results.refit()))
    assert_allclose(ours.get_ydata(), refit.get_ydata(), atol=0.03)
    assert results.summary().tables[2]["P"].iloc[0] == "<0.001"


def test_margins_where_a_relatedness_links_all_levels(trial):
    kinship = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(50), range(50))))
    results = normal(trial, relatedness={"group": kinship})
    assert_allclose(results.get_margeff().tidy().loc["x1"], results.tidy().loc["x1"], rtol=1e-4)


def test_imputations_pool_the_same_estimates_as_debias(trial):
    with forced("six imputations"):
        results = normal(trial.assign(x1=trial.x1.mask(trial.x3 > 1)), missing="impute")
    columns = ["coef", "std_err", "df", "fmi"]
    ours, plain = (r.summary_frame().loc["x1", columns] for r in (results, results.debias("x1")))
    assert_allclose(ours.astype(float), plain, rtol=1e-6)


# What is no control


def test_a_dropped_function_of_a_kept_variable_does_not_change_its_meaning(trial):
    data = trial.assign(age=50 + 5 * trial.x1)
    results = normal(data, "y ~ age + I(age**2) + x2 + (1 | group)")
    line = normal(data, "y ~ age + x2 + (1 | group)")
    assert results.selected == line.selected
    assert_allclose(results.bse.dropna(), line.bse, rtol=0.01)


@pytest.mark.parametrize("as_factor", [False, True])
def test_the_first_names_within_a_race_do_not_narrow_its_comparison(trial, as_factor):
    name = np.random.default_rng(0).integers(0, 12, len(trial))
    data = trial[["y", "group"]].assign(race=1 * (name < 6), y=trial.y + (name < 6))
    names = pd.get_dummies(name, prefix="name", drop_first=True, dtype=int)
    results = normal(data.assign(name=pd.Categorical(name)) if as_factor else data.join(names))
    assert results.selected == ["race"]
    assert_allclose(results.bse[["Intercept", "race"]], normal(data).bse, rtol=1e-3)


def test_a_kept_column_has_an_estimate_beside_its_dropped_copy(trial):
    """The copy comes first, and the factor is kept for its other level."""
    data = trial.assign(y=trial.y + 2 * (trial.arm == "c") + (trial.arm == "b"))
    data["f"] = pd.Categorical(data.arm)
    data["e"] = pd.Categorical(np.where(data.arm == "b", "b", np.where(data.x5 > 0, "a", "c")))
    results = normal(data, "y ~ e + f + (1 | group)")
    assert results.selected == ["f[T.b]", "f[T.c]"] and results.bse[results.selected].max() < 0.3


def test_among_many_candidates_on_many_rows_the_controls_are_few_and_hold_the_confounders():
    data = datasets.simulate([0.0, 0.04, *[0] * 398], n_groups=1000, seed=0)
    results = normal(data.assign(x1=data.x1 + data.x2 / 5), unpenalized="x1")
    controls = results.debias("x1").controls["x1"]
    assert "x2" in controls and len(controls) < 60


def test_a_control_that_separates_spoils_nothing():
    data = datasets.simulate([1.0, 0.0], family="binomial", seed=0)
    data["x2"] = 0.0
    data.loc[data.index[data.y == 1][:3], "x2"] = 1.0
    with pytest.warns(Warning, match="Separation"):
        results = fit(data, ALL, "binomial")
    assert results.selected == ["x1"] and "In the fit" not in str(results.debias("x1").summary())


@pytest.mark.parametrize("constant", ["1", "0 + arm"])
def test_the_origin_of_a_control_does_not_move_the_intercept(trial, constant):
    formula = f"y ~ {constant} + x1 + x3 + (1 | group)"
    near, far = (normal(trial.assign(x3=trial.x3 + shift), formula) for shift in (0, 2000))
    assert "x3" not in near.selected
    assert_allclose(far.tidy(), near.tidy(), rtol=1e-4)


def test_the_intercept_shares_the_confounders_of_a_slope_far_from_zero():
    data = datasets.simulate([0.5, *[0] * 199], correlation=0.7, seed=0)
    table = normal(data.assign(x1=data.x1 + 1000)).tidy()
    assert_allclose(table.iloc[0, :2], [-1000, 1000] * table.loc["x1"][:2], rtol=0.02)


def test_a_contrast_does_not_depend_on_the_origin_of_an_interaction(trial):
    data = trial.assign(t=trial.index % 8 - 3.5, d=trial.group % 2)
    formula = "y ~ d * t + x1 + x2 + x3 + (1 | group)"
    near = normal(data, formula, unpenalized=["d", "t", "d:t"])
    far = normal(data.assign(t=data.t + 2020), formula, unpenalized=["d", "t", "d:t"])
    found = far.t_test("d + 2020 * d:t = 0")
    assert_allclose([found.effect.item(), found.sd.item()], near.tidy().loc["d"][:2], rtol=0.15)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("random", ["(1 | group)", "(x1 || group)", "(1 | group) + (1 | f)"])
@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_a_fit_that_goes_on_from_a_variance_of_zero_finds_the_maximum(frame, family, random):
    full = model(frame, f"y ~ x1 + x2 + {random}", family).fit(penalized=False, reml=False)
    own, values = full._fit, full._fit.estimates.values
    near = replace(values, covariances=[0 * cov for cov in values.covariances])
    state = fit_tables([own.design], own.options, own.estimates.support, near=near)[0].marginal
    assert state.effects.bound == pytest.approx(full.llf, abs=0.01)


# A user's updaters


class NotNegative(updaters.ProfiledCoefficients):
    def update(self, state):
        return np.where(
            np.arange(len(state.coefficients)),
            np.maximum(super().update(state), 0),
            super().update(state),
        )


class Halved(updaters.ProfiledCoefficients):
    def update(self, state):
        return 0.8 * super().update(state)


@pytest.mark.parametrize("updater", [Halved(), NotNegative()])
def test_an_updater_that_holds_the_coefficients_back_gets_no_tests(updater):
    """The bound holds back only the control x2."""
    data = datasets.simulate([0.8, -0.08], seed=0)
    results = model(data, ALL, "gaussian").fit(updaters=[updater])
    assert results.selected == ["x1"] and results.tidy().iloc[:, 1:].isna().all(axis=None)
    assert np.isnan(results.t_test("x1 = 0").pvalue) and results.get_margeff().pvalues.isna().all()
    assert "no standard errors, intervals or p-values, since your updater" in words(
        results.summary()
    )


def test_a_refit_that_fails_leaves_the_rest_of_the_summary(frame, monkeypatch):
    monkeypatch.setattr(term_fits, "fit_tables", lambda *a, **k: np.linalg.inv([[0.0]]))
    results = fit(frame)
    assert results.pvalues.isna().all() and f"{results.params['x1']:.4f}" in str(results.summary())
    assert "cannot be fitted without the penalty" in words(results.summary())


# What is printed


def test_the_summary_says_what_each_row_is(trial):
    results = normal(trial, unpenalized="x3")
    text, table = words(results.summary()), results.summary().tables[1]
    frame = results.summary_frame().loc[table.index]
    assert "No. observations: 400" in text and "Clusters: group" in text and "clusters: 50" in text
    assert "q(b)" not in text and "too small" not in text
    assert table["Key"].str.startswith("C").tolist() == frame["clustered"].tolist()
    assert list(table.index[~table["Key"].str.endswith("+S")]) == ["Intercept", "x3"]
    shown = table[["Coef.", "Std.Err.", "[0.025", "0.975]", "Shrunk"]].astype(float)
    assert_allclose(shown, frame[["coef", "std_err", *ENDS, "shrunk"]], atol=5e-5)
    assert_allclose(table["df"].astype(float), frame["df"], atol=0.5)


def test_each_row_has_the_wider_of_the_two_errors():
    data, family = misfits.draw(np.random.default_rng(0), "overdispersed, θ = 1", p=5)
    built = model(data, "y ~ . + (1 | g)", family)
    results, robust = built.fit(), built.fit(cov_type="cluster")
    assert results.summary_frame()["clustered"]["x1"]
    assert robust.bse["x1"] <= results.bse["x1"] < 1.1 * robust.bse["x1"]
    assert results.bse["x1"] > 1.5 * built.fit(cov_type="model").bse["x1"]


def test_debias_and_other_fits_name_their_clusters(trial):
    data = trial.assign(site=trial.group // 5)
    results = normal(data, "y ~ . - site + (1 | group)")
    for other in (results.debias("x1", cluster="site"), results.refit(cluster="site")):
        text = words(other.summary())
        assert "Clusters: site" in text and "No. clusters: 10" in text and "400" in text
    assert "No. controls: 21" in words(results.debias("x1").summary())


def test_other_packages_get_plain_numbers(frame):
    results = fit(frame)
    assert np.isnan([results.bse["x3"], results.pvalues["x3"], *results.conf_int().loc["x3"]]).all()
    assert float(str(results.rsquared)) == pytest.approx(results.rsquared["marginal"], abs=5e-4)
    assert f"{results.tidy().loc['x2', 'coef']:.4f}" in str(glmmvb.summary_col(results))


# When it is computed


def test_it_is_computed_once_when_first_asked_for_and_is_saved(frame, monkeypatch):
    made, init = [], term_fits.TermFits.__init__
    monkeypatch.setattr(term_fits.TermFits, "__init__", lambda *a: made.append(1) or init(*a))
    results = fit(frame)
    results.predict(frame), results.get_prediction(), results.refit().summary(), results.evidence
    assert not made
    expected = str(results.summary())
    results.bse, results.t_test("x1 = 0")
    assert str(pickle.loads(pickle.dumps(results)).summary()) == expected and len(made) == 1

    fit(frame).save(file := io.BytesIO(), remove_data=True)
    loaded = results.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == expected and loaded.credible_sets == results.credible_sets
    assert frame.x1.to_numpy()[7].tobytes() not in file.getvalue()


# Credible sets


@pytest.fixture(scope="module")
def twins():
    """x2 follows x1 closely, and x3 loosely. x4 has just passed, and nothing follows it."""
    data = datasets.simulate([0.35, 0, 0, 0.19, *[0] * 36], seed=2)
    return data.assign(x2=data.x1 + data.x2 / 6, x3=data.x1 + data.x3)


def test_a_set_holds_the_terms_that_fit_about_as_well(twins):
    results = normal(twins)
    (kept,) = set(results.selected) - {"x4"}
    exchanged = (normal(twins, f"y ~ x4 + x{j} + (1 | group)").refit().llf for j in (1, 2, 3))
    weights = np.exp(np.array(list(exchanged)) - results.refit().llf)
    weights /= weights.sum()
    assert weights[:2].max() < 0.93 and weights[:2].sum() > 0.97
    other = ({"x1", "x2"} - {kept}).pop()
    assert results.credible_sets == {kept: [kept, other], "x4": ["x4"]}
    assert f"{kept} '{other}'" in words(results.summary())


def test_a_term_stands_alone_once_the_data_can_tell(twins):
    results = normal(twins.assign(y=twins.y + 2 * twins.x1))
    assert results.credible_sets["x1"] == ["x1"] and "credible" not in str(results.summary())


def test_a_copy_or_a_factor_can_take_a_terms_place(twins):
    with pytest.warns(CollinearityWarning):
        results = normal(twins.assign(x2=-3 * twins.x1, y=twins.y + twins.x1))
    assert results.credible_sets["x1"] == ["x1", "x2"]
    level = np.arange(len(twins)) % 3
    data = twins.assign(f=np.array(list("abc"))[level], y=twins.y + 0.4 * level)
    data["score"] = level + twins.x5 / 40
    sets = normal(data, "y ~ x1 + score + f + (1 | group)").credible_sets
    assert {"score", "f"} in map(set, sets.values())


def test_a_wide_rival_pays_for_its_columns(twins):
    level = np.arange(len(twins)) % 13
    data = twins.assign(
        f=pd.Categorical(level), score=level + twins.x5 / 40, y=twins.y + 0.1 * level
    )
    assert normal(data, "y ~ x1 + score + f + (1 | group)").credible_sets["score"] == ["score"]


def test_it_pays_also_where_the_fit_has_no_threshold(twins):
    level = np.random.default_rng(0).integers(40, size=len(twins))
    data = twins.assign(f=pd.Categorical(level), half=1.0 * (level < 20), y=twins.y + (level < 20))
    results = normal(data, "y ~ x1 + half + f + (1 | group)", priors=glmmvb.Priors(shrinkage=60.0))
    assert results.credible_sets["half"] == ["half"]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning")
def test_a_total_of_other_kept_terms_is_no_substitute(twins):
    totals = {f"total{k}": twins.x1 + k * twins.x5 for k in range(1, 31)}
    data = twins[["y", "group", "x1", "x4", "x5"]].assign(**totals)
    assert normal(data, unpenalized=["x1", "x5"]).credible_sets["x4"] == ["x4"]


def test_among_few_groups_the_weights_are_those_of_an_unknown_variance():
    data = datasets.simulate([6, 0], n_groups=8, n_between=2, seed=0)
    means = data.groupby("group").mean()
    for noise in np.arange(0.02, 3, 0.02):
        twin = (means.x1 + noise * means.x2).rename("x2")
        own, other = (sm.OLS(means.y, sm.add_constant(x)).fit().ssr for x in (means.x1, twin))
        if (other / own) ** -3.5 < 0.1:
            break
    # With the variance known, the weight would be far under 5%.
    assert (other / own) ** -3.5 > 0.06 and np.exp(-4 * (other / own - 1)) < 0.03
    sets = normal(data.assign(x2=twin[data.group].to_numpy())).credible_sets
    assert sets == {"x1": ["x1", "x2"]}


def test_a_term_that_was_named_or_is_needed_has_no_substitute(twins):
    assert normal(twins, unpenalized="x1").credible_sets["x1"] == ["x1"]
    data = twins.assign(f=np.resize(list("ab"), len(twins)))
    data["y"] += data.x1 * (data.f == "b")
    assert normal(data, "y ~ x1 * f + x2 + (1 | group)").credible_sets["x1"] == ["x1"]


def test_nor_is_an_interaction_that_needs_the_term_or_a_banned_term_a_substitute(twins):
    data = twins.assign(f=np.where(twins.index % 30, "b", "a"))
    assert normal(data, "y ~ x1 * f + (1 | group)").credible_sets == {"x1": ["x1"]}
    banned = model(twins, "y ~ x1 + x2 + (1 | group)", "gaussian").fit(updaters=[Banning(1)])
    assert banned.credible_sets == {"x1": ["x1"]}


def test_other_fits_have_no_sets(frame):
    with pytest.raises(ValueError, match="no credible_sets"):
        _ = fit(frame).refit().credible_sets
