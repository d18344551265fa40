"""What is selected, and what it must not depend on."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from algorithms import assert_computed_differently, forced
from helpers import assert_same, fit, integrate, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import BayesAdaptiveLassoGLMM, Priors, datasets, families, updaters

ALL = "y ~ . + (1 | group)"
FAMILIES = ["gaussian", "binomial", "poisson"]
seeds = st.integers(0, 10_000)
# A small sample now and then puts the variance at zero.
pytestmark = pytest.mark.filterwarnings("ignore:A variance is zero")


def marginal_data(family, seed):
    """Correlated columns with effects on both sides of the threshold."""
    return datasets.simulate(
        [0.7, -0.4, 0.3, 0.2, 0, 0, 0, 0], n_groups=40, family=family, correlation=0.6, seed=seed
    )


@pytest.mark.slow
@given(seeds, st.sampled_from(FAMILIES))
def test_order_of_rows_and_columns(seed, family):
    data, rng = marginal_data(family, seed), np.random.default_rng(seed)
    shuffled = data.iloc[rng.permutation(len(data)), rng.permutation(data.shape[1])]
    first, second = fit(data, ALL, family), fit(shuffled, ALL, family)
    assert set(first.selected) == set(second.selected)
    assert_allclose(second.fittedvalues.sort_index(), first.fittedvalues, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@given(seeds, st.sampled_from(FAMILIES), st.integers(-12, 12), st.floats(-1e5, 1e5))
def test_units_and_origin_of_a_covariate(seed, family, power, origin):
    data = marginal_data(family, seed)
    moved = data.assign(x1=(data.x1 + origin) * -(10.0**power), x5=data.x5 * 10.0**-power)
    first, second = fit(data, ALL, family), fit(moved, ALL, family)
    assert first.selected == second.selected
    assert_allclose(second.fittedvalues, first.fittedvalues, rtol=1e-5, atol=1e-6)
    assert_allclose(second.tvalues[1:].abs(), first.tvalues[1:].abs(), rtol=1e-4)


@pytest.mark.slow
@given(seeds, st.integers(-12, 12), st.floats(-1e4, 1e4))
def test_units_of_a_normal_response(seed, power, origin):
    data, unit = marginal_data("gaussian", seed), 10.0**power
    first, second = (
        fit(data, ALL, "gaussian"),
        fit(data.assign(y=(data.y + origin) * unit), ALL, "gaussian"),
    )
    assert first.selected == second.selected
    assert_allclose(second.params[1:] / unit, first.params[1:], rtol=1e-4)
    assert second.scale / unit**2 == pytest.approx(first.scale, rel=1e-4)


def test_origin_of_a_random_slope(frame):
    frame["y"] = np.random.default_rng(0).poisson(
        np.exp(1 + frame.x1 * np.sin(frame.group) / 2 + np.cos(frame.group))
    )
    formula = "y ~ x1 + x2 + (1 + x1 | group)"
    first = fit(frame, formula, unpenalized="x1")
    second = fit(frame.assign(x1=frame.x1 * 3 + 2020), formula, unpenalized="x1")
    assert_allclose(second.fittedvalues, first.fittedvalues, rtol=1e-5)


def test_kept_coefficients_are_a_fixed_point():
    data = marginal_data("binomial", 1)
    results = fit(data, ALL, "binomial")
    exog, sd = results.model.exog, np.sqrt(results.cov_re.iloc[0, 0])
    score = approx_fprime(
        results.params.to_numpy(),
        lambda beta: integrate(results.model.family, data.y, exog @ beta, data.group, sd)[0],
        centered=True,
    )
    kept = (results.params != 0).to_numpy()
    assert results.selected
    assert_allclose(score[kept], (results.shrinkage * np.sign(results.params))[kept], atol=0.01)
    strength = (results.shrinkage * results.params.abs())[results.selected]
    assert_allclose(strength, results.posterior.shape.mean + 1, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_far_more_columns_than_rows(family):
    beta = np.zeros(1500)
    beta[[5, 700, 1400]] = np.array([1, -1, 1]) * (1.5 if family == "binomial" else 0.7)
    data = datasets.simulate(beta, n_groups=80, family=family, variance=0.5, seed=0)
    assert fit(data, ALL, family).selected == ["x6", "x701", "x1401"]


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("p", "groups"), [(20, 100), (300, 100), (600, 300)])
def test_a_pair_that_shows_only_jointly(family, p, groups):
    rng = np.random.default_rng(0)
    data = datasets.simulate(np.zeros(p), n_groups=groups, seed=1)
    data["x2"] = data.x1 + 0.05 * data.x2
    eta = 25 * (data.x1 - data.x2) + rng.normal(0, 0.5, groups)[data.group]
    kind = getattr(families, family.title())()
    data["y"] = kind.sample(rng, kind.mean(eta.to_numpy()), np.ones(len(data)), 1.0)
    assert {"x1", "x2"} <= set(fit(data, ALL, family).selected)


@pytest.mark.parametrize("p", [4, 300])
def test_a_strong_effect_between_few_groups_is_not_hidden_by_the_variance(p):
    beta = np.r_[np.zeros(p - 1), 6.0 if p < 100 else 10.0]  # more candidates have a lower level
    data = datasets.simulate(beta, n_groups=8, group_size=20, n_between=1, seed=0)
    assert f"x{p}" in fit(data, ALL, "gaussian").selected


def test_many_columns_between_groups_do_not_absorb_the_variance():
    data = datasets.simulate(np.zeros(200), n_groups=30, group_size=30, n_between=200, seed=0)
    assert fit(data.assign(y=data.y + 3 * data.x150), ALL, "gaussian").selected == ["x150"]
    results = fit(data, ALL, "gaussian")
    assert results.selected == [] and results.cov_re.iloc[0, 0] > 0.5


@pytest.mark.filterwarnings("ignore:The selection has reached")
@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_sample_does_not_run_away(seed):
    data = datasets.simulate(
        [1.5, -1.5, *[0] * 198], n_groups=10, group_size=3, dispersion=0.5, seed=seed
    )
    assert len(fit(data, ALL, "gaussian").selected) <= 4


def test_reaching_the_capacity_is_reported():
    data = datasets.simulate(
        [27, 9, 3, 1, *[0] * 96], n_groups=8, group_size=3, dispersion=0.01, variance=0.01, seed=0
    )
    with pytest.warns(EstimationWarning, match="so few observations"):
        fit(data, ALL, "gaussian")


@pytest.mark.parametrize("family", ["gamma", "negativebinomial", "poisson"])
def test_heavy_tails_do_not_derail_the_search(family):
    data = datasets.simulate(
        [1.5, -1.5, *[0] * 148],
        n_groups=40,
        family=family,
        intercept=5,
        variance=6,
        dispersion=0.3,
        seed=0,
    )
    results = fit(data, ALL, family)
    assert results.converged and results.selected == ["x1", "x2"]


def test_dropped_terms_come_back_and_the_history_marks_it(frame):
    results = model(frame).fit(start_params=np.zeros(6))
    history = results.history
    assert_same(results, fit(frame), tol=1e-3)
    assert history["reentry"].any()
    assert (history["objective"].diff()[~history["reentry"]].dropna() > -1e-3).all()


def test_denser_problems_get_a_lower_threshold():
    fits = [
        fit(datasets.simulate([0.6] * k + [0] * (40 - k), seed=0), ALL, "gaussian") for k in (1, 20)
    ]
    assert {f"x{j + 1}" for j in range(20)} <= set(fits[1].selected)
    assert fits[1].posterior.shape.mean < fits[0].posterior.shape.mean - 0.8


def test_sparsity_setting():
    data = datasets.simulate(np.linspace(0, 0.3, 20), seed=0)
    counts = [
        len(fit(data, ALL, "gaussian", priors=Priors(sparsity=s)).selected) for s in (0.05, 1, 100)
    ]
    assert counts[0] > counts[1] > counts[2]


def test_unpenalized_terms_stay_and_refit_removes_the_shrinkage(frame):
    results = fit(frame, unpenalized=["x3"])
    assert "x3" in results.selected and results.shrinkage["x3"] == 0
    refit = fit(frame).refit()
    plain = model(frame, "y ~ x1 + x2 + f + (1 | group)").fit(penalized=False)
    assert refit.params["x3"] == 0 and refit.llf == pytest.approx(plain.llf)
    assert_allclose(refit.bse.drop("x3"), plain.bse, rtol=1e-6)


def test_a_factor_enters_whole_unless_columns_are_selected(frame):
    assert fit(frame).selected == ["f[T.b]", "f[T.c]", "x1", "x2"]
    frame["f"] = np.where((frame.f == "a") & (frame.index % 2 == 0), "d", frame.f)
    assert "f[T.d]" in fit(frame).selected
    assert "f[T.d]" not in fit(frame, select="columns").selected
    assert "f[T.d]" not in model(frame).fit(method="paper").selected


@pytest.mark.slow
@given(seeds, st.permutations("abc"), st.permutations("uv"))
def test_reference_levels_do_not_matter(seed, first, second):
    rng, data = np.random.default_rng(seed), marginal_data("gaussian", seed)
    data = data.assign(f=rng.choice(list("abc"), 200), h=rng.choice(list("uv"), 200))
    data["y"] += 1.5 * ((data.f == "b") & (data.h == "v")) + 0.7 * data.x2 * (data.f == "c")
    other = data.assign(f=pd.Categorical(data.f, first), h=pd.Categorical(data.h, second))
    formula = "y ~ f * h + f * x2 + x1 + (1 | group)"
    assert_allclose(
        fit(other, formula, "gaussian").fittedvalues,
        fit(data, formula, "gaussian").fittedvalues,
        atol=1e-4,
    )


def test_a_spline_enters_whole():
    data = datasets.simulate([0, 0], seed=0)
    data["y"] += np.sin(2 * data.x1)
    results = fit(data, "y ~ bs(x1, df=6) + bs(x2, df=6) + (1 | group)", "gaussian")
    assert results.selected == [f"bs(x1, df=6)[{j}]" for j in range(6)]


@pytest.mark.parametrize("select", ["terms", "columns"])
def test_heredity(select):
    data = datasets.simulate([0, 0, 0, 0.5], seed=0)
    data["y"] += 0.6 * data.x1 * data.x2
    formula = "y ~ (x1 + x2 + x3 + x4)**2 + (1 | group)"
    free = fit(data, formula, "gaussian", select=select, heredity=False)
    assert set(free.selected) == {"x4", "x1:x2"}
    ordered = fit(data, formula, "gaussian", select=select)
    assert set(ordered.selected) == {"x1", "x2", "x4", "x1:x2"}


def test_the_array_route_names_its_own_terms(frame):
    exog = pd.get_dummies(frame[["f", "x1", "x2", "x3"]], drop_first=True).assign(const=1)
    built = BayesAdaptiveLassoGLMM(
        frame.y, exog, frame.group, family="poisson", terms={"f": ["f_b", "f_c"]}
    )
    assert_allclose(built.fit().fittedvalues, fit(frame).fittedvalues, rtol=1e-6)


def test_tall_designs_take_the_same_answer_by_their_shortcuts():
    data = datasets.simulate([0.5, -0.08, *[0] * 28], n_groups=2000, variance=9, seed=0)
    results = fit(data, ALL, "gaussian")
    assert results.selected == ["x1", "x2"]
    assert_same(results, results.model.fit(start_params=results.params * 1.1), tol=1e-4)


@pytest.mark.slow
def test_a_sparse_design_gives_the_dense_fit_and_stays_sparse():
    rng, n, p = np.random.default_rng(0), 6000, 4000
    x = sparse.random(
        n, p, density=0.01, random_state=0, data_rvs=rng.standard_normal, format="csc"
    )
    exog, groups = sparse.hstack([np.ones((n, 1)), x], format="csr"), np.arange(n) // 10
    y = x[:, :3] @ np.array([1.5, -1.5, 1.5]) + rng.normal(size=600)[groups] + rng.normal(size=n)
    tracemalloc.start()
    results = BayesAdaptiveLassoGLMM(y, exog, groups).fit()
    assert results.t_test("x1 = 0").pvalue < 1e-6 and results.cov_params().shape == (p + 1, p + 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert results.selected == ["x1", "x2", "x3"] and peak < 8 * p * p / 2
    assert_allclose(results.predict(exog, groups=groups), results.fittedvalues)
    narrow = exog[:, :30]
    assert_same(*(BayesAdaptiveLassoGLMM(y, m, groups).fit() for m in (narrow, narrow.toarray())))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("origin", [3, 1e6])
@pytest.mark.parametrize("terms", [None, {"pair": [0, 1]}])
@forced("design not copied")
def test_a_design_too_large_to_cache_gives_the_same_fit(order, origin, terms):
    data = datasets.simulate([0.5, -0.5, 0.5, 0], family="poisson", seed=0).sample(
        frac=1, random_state=0
    )
    exog = np.array((2 * data.filter(like="x") + origin).assign(const=1.0), order=order)

    def fitted(built):
        # The two ways can agree in every bit, so the results cannot show which one ran.
        states = []
        results = built.fit(callback=lambda info: states.append(info["state"]))
        return results, states[-1].problem.columns.subset(states[-1].active)._dense is not None

    for groups in (data.group.to_numpy(), np.c_[data.group, data.group // 10]):
        built = BayesAdaptiveLassoGLMM(
            data.y.to_numpy(), exog, groups, family="poisson", terms=terms
        )
        cached, was_copied = fitted(built)
        with forced("columns not cached"):
            direct, is_copied = fitted(built)
        assert np.shares_memory(built.exog, exog)
        assert was_copied and not is_copied
        assert_same(direct, cached)


# The rule itself. The data are made so that a term's statistic is just above or below its price.


def orthogonal(statistics, columns, n_groups=200):
    """Normal data in which each term has exactly this chi-squared, given a scale of 1."""
    rng, group = np.random.default_rng(0), np.arange(4 * n_groups) // 4
    noise = rng.normal(size=(len(group), sum(columns) + 1))
    basis = np.linalg.qr(noise - pd.DataFrame(noise).groupby(group).transform("mean"))[0]
    firsts = np.cumsum([0, *columns[:-1]])
    y = basis[:, firsts] @ np.sqrt(statistics) + basis[:, -1] * np.sqrt(3 * n_groups)
    exog = pd.DataFrame(basis[:, :-1]).add_prefix("x").assign(const=1.0)
    terms = {
        f"t{j}": list(exog)[first : first + d] for j, (first, d) in enumerate(zip(firsts, columns))
    }
    return y + rng.normal(size=n_groups)[group], exog, group, terms


class UnitScale(updaters.DispersionUpdater):
    def update(self, state):
        return updaters.Dispersion(1.0)


def kept_terms(statistics, columns, priors, **settings):
    y, exog, group, terms = orthogonal(statistics, columns)
    built = BayesAdaptiveLassoGLMM(y, exog, group, terms=terms, priors=priors)
    results = built.fit(updaters=[UnitScale()], **settings)
    return [name for name, own in terms.items() if results.params[own].any()], results


@pytest.mark.parametrize("from_zero", [False, True])
def test_a_term_of_d_columns_pays_the_chi_squared_of_one_level(from_zero):
    columns, r = [1, 1, 3, 3], 2.0
    critical = stats.chi2.isf(stats.chi2.sf(4 * (r + 1), 1), columns)
    statistics = critical * [0.95, 1.05, 0.95, 1.05]
    start = np.zeros(9) if from_zero else None
    kept, results = kept_terms(statistics, columns, Priors(r=r), start_params=start, robust=False)
    assert kept == ["t1", "t3"]
    # A kept term shrinks to the larger root of x² - x sqrt(statistic) + critical / 4.
    roots = (np.sqrt(statistics) + np.sqrt(np.abs(statistics - critical))) / 2
    assert_allclose(results.params[["x1", "x5"]], roots[[1, 3]], rtol=1e-3)


def test_the_search_charges_what_the_loop_demands():
    """A lower price would offer the weak term to the loop, which would have to drop it again."""
    _, results = kept_terms([100, 0.9 * 12], [1, 1], Priors(r=2.0))
    assert set(results.history["n_terms"]) == {1} and not results.history["reentry"].any()


def test_the_plain_lasso_charges_the_root_of_the_columns():
    # The columns have length 1, so a standardized coefficient is theirs over sqrt(n).
    kept, results = kept_terms([9, 9, 25], [1, 4, 4], Priors(shrinkage=2 * np.sqrt(800)))
    assert kept == ["t0", "t2"]
    assert_allclose(results.params[["x0", "x5"]], [3 - 2, 5 - 2 * np.sqrt(4)], rtol=1e-4)


@pytest.mark.parametrize("sparsity", [0.5, 1, 30])
def test_the_default_threshold_is_the_extended_bic(sparsity):
    kept, results = kept_terms([36, 36, *[0] * 8], [1] * 10, Priors(sparsity=sparsity))
    share = (len(kept) + 2) / (10 + 6)
    expected = np.log(1 + 800) - 2 * np.log(share) + 2 * np.log(sparsity)
    assert len(kept) == 2 and 4 * (results.posterior.shape.mean + 1) == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@misfit_ignored
def test_a_factor_of_many_levels_gives_the_same_fit_by_sparse_products(family):
    rng = np.random.default_rng(0)
    data = datasets.simulate([0.0], n_groups=200, group_size=8, seed=0)
    data = data.assign(f=pd.Categorical(rng.integers(70, size=1600)), x1=1e5 + data.x1)
    eta = 1 + 0.3 * (data.x1 - 1e5) + np.sin(data.f.astype(int)) + np.cos(data.group) / 2
    data["y"] = rng.poisson(np.exp(eta))
    results = fit(data, ALL, family)
    with forced("no term is wide"):
        dense = fit(data, ALL, family)
    assert len(results.selected) == 70
    assert_computed_differently(results.params, dense.params)
    assert_same(results, dense)


def test_a_term_comes_back_under_a_prior_that_only_nearly_holds_it_at_zero():
    start = np.zeros(3)
    kept, results = kept_terms([100, 4], [1, 1], Priors(r=2.0, s=0.002), start_params=start)
    assert kept == ["t0"] and results.history["reentry"].sum() == 1


def under_a_large_s(s, seed):
    effects = [0.6, -0.4, 0.3, 0.2, 0.15, *[0] * 25]
    data = datasets.simulate(effects, n_groups=50, group_size=8, correlation=0.5, seed=seed)
    return model(data, "y ~ . + (1 | group)", "gaussian", priors=Priors(s=s))


def test_terms_that_cannot_hold_their_place_end_no_cycle():
    assert under_a_large_s(0.1, 0).fit(maxiter=200).converged


@pytest.mark.parametrize("seed", [3, 6, 7])
def test_where_the_penalty_decides_the_search_finds_a_higher_maximum(seed):
    built = under_a_large_s(0.002, seed)
    searched = built.fit().history["objective"].iloc[-1]
    with forced("no search at the penalties"):
        assert searched > built.fit().history["objective"].iloc[-1] + 1
