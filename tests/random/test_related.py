"""Factors whose levels covary as a known matrix, against the dense normal model."""

import io
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from algorithms import assert_computed_differently, forced
from helpers import assert_is_maximum, assert_same, dummies, fit, last_state, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from glmmvb import BayesAdaptiveLassoGLMM, Priors, families, updaters
from glmmvb._select.screening import column_information

ALL, LEVELS = "y ~ x1 + x2 + (1 | line)", 36


def kinship(rank=60, levels=LEVELS):
    """From markers that families of four share."""
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(levels // 4, rank)).repeat(4, 0) + rng.normal(size=(levels, rank))
    labels = [f"L{i:03}" for i in range(levels)]
    return pd.DataFrame(markers @ markers.T / rank, labels, labels)


def draw(matrix, rows=4, family=None, slope=0.0):
    rng, (values, vectors) = np.random.default_rng(1), np.linalg.eigh(matrix)
    level, varying = (vectors * np.sqrt(values.clip(0)) @ rng.normal(size=(len(matrix), 2))).T
    code = np.arange(len(matrix)).repeat(rows)
    data = pd.DataFrame(rng.normal(size=(len(code), 2)), columns=["x1", "x2"])
    data = data.assign(code=code, line=matrix.index[code], site=rng.integers(8, size=len(code)))
    eta = (0.8 + slope * varying[code]) * data.x1 + 0.7 * level[code] + slope * np.sin(data.site)
    family = family or families.Gaussian()
    return data.assign(y=family.sample(rng, family.mean(eta.to_numpy()), np.ones(len(data)), 0.5))


def related(data, matrix, formula=ALL, family="gaussian", **options):
    return model(data, formula, family, relatedness={"line": matrix}, **options)


def among_rows(data, matrix):
    return matrix.loc[data.line, data.line].to_numpy()


@pytest.mark.parametrize(("rank", "rows"), [(60, 3), (5, 3), (60, 1)])
def test_the_fit_maximizes_the_dense_likelihood(rank, rows):
    """Also with a singular matrix, and with one row for each level."""
    matrix = kinship(rank, 120 // rows)
    data = draw(matrix, rows)
    results, shared = (
        related(data, matrix).fit(penalized=False, reml=False),
        among_rows(data, matrix),
    )

    def exact(p):
        cov = p[3] * shared + p[4] * np.eye(len(data))
        return stats.multivariate_normal.logpdf(data.y, results.model.exog @ p[:3], cov)

    point = [*results.params, results.cov_re.iloc[0, 0], results.scale]
    assert results.llf == pytest.approx(exact(np.array(point)), abs=1e-4)
    assert_allclose(results.bse, np.sqrt(np.diag(assert_is_maximum(exact, point)))[:3], rtol=0.01)


@pytest.mark.parametrize("reml", [False, True])
def test_with_a_slope_beside_another_factor(reml):
    matrix = kinship()
    data = draw(matrix, slope=0.6)
    built = related(data, matrix, "y ~ x1 + (1 + x1 | line) + (1 | site)")
    results, exog = built.fit(penalized=False, reml=reml), built.exog
    shared, site = among_rows(data, matrix), dummies(data.site) @ dummies(data.site).T

    def exact(p):
        cov = shared * (exog @ p[[0, 1, 1, 2]].reshape(2, 2) @ exog.T) + p[3] * site
        inverse = np.linalg.inv(cov := cov + p[4] * np.eye(len(data)))
        information = exog.T @ inverse @ exog
        mean = exog @ np.linalg.solve(information, exog.T @ inverse @ data.y)
        restriction = reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        return stats.multivariate_normal.logpdf(data.y, mean, cov) - restriction

    line, other = (results.random_terms[name].cov.to_numpy() for name in ("line", "site"))
    point = np.array([*line[np.triu_indices(2)], other[0, 0], results.scale])
    assert_is_maximum(exact, point)
    assert results.llf == pytest.approx(exact(point), abs=1e-4)


@pytest.mark.parametrize(
    "family", [families.Gaussian(), families.Poisson()], ids=["normal", "count"]
)
def test_the_identity_is_no_relatedness(family):
    matrix = kinship()
    data, identity = draw(matrix, 12, family), 0 * matrix + np.eye(LEVELS)
    found, plain = related(data, identity, family=family).fit(), fit(data, ALL, family)
    assert found.selected == plain.selected == ["x1"]
    assert_allclose(found.params, plain.params, atol=0.05 * plain.bse["x1"])
    assert_allclose(
        [*found.bse, found.cov_re.iloc[0, 0]], [*plain.bse, *plain.cov_re.iloc[0]], 0.02
    )


def test_a_binary_fit_is_just_below_the_likelihood_by_importance_sampling():
    matrix = kinship(levels=16)
    data = draw(matrix, 20, families.Binomial())
    results = related(data, matrix, family="binomial").fit(penalized=False)
    prior = stats.multivariate_normal(cov=results.cov_re.iloc[0, 0] * matrix)
    chance, z = results.fittedvalues.to_numpy(), dummies(data.code)
    shape = np.linalg.inv(z.T * (chance * (1 - chance)) @ z + np.linalg.inv(prior.cov))
    proposal = stats.multivariate_t(results.random_terms["line"].mean.iloc[:, 0], shape, 20, seed=0)
    draws = proposal.rvs(8000)
    eta = results.model.exog @ results.params.to_numpy() + draws @ z.T
    logs = (data.y.to_numpy() * eta - np.logaddexp(0, eta)).sum(axis=1)
    exact = special.logsumexp(logs + prior.logpdf(draws) - proposal.logpdf(draws)) - np.log(8000)
    assert -0.03 < exact - results.llf < 0.1


def test_the_shortcuts_for_many_levels_change_nothing():
    matrix, family = kinship(levels=120), families.Binomial()
    built = related(draw(matrix, 3, family), matrix, family=family)
    careful = built.fit()
    with forced("many related levels"):
        quick = built.fit()
    assert_computed_differently(quick.params, careful.params)
    assert quick.converged and quick.selected == careful.selected == ["x1"]
    assert_allclose(quick.params, careful.params, atol=0.01 * careful.bse["x1"])
    assert_allclose(
        [*quick.bse, *quick.cov_re.iloc[0]], [*careful.bse, *careful.cov_re.iloc[0]], 0.01
    )
    assert_allclose(
        quick.evidence.astype(float), careful.evidence.astype(float), rtol=0.01, atol=0.01
    )


@settings(max_examples=5)
@given(st.permutations(range(LEVELS)), st.permutations(range(LEVELS)), st.floats(1e-3, 1e3))
def test_the_order_of_the_labels_and_the_unit_do_not_matter(rows, columns, unit):
    matrix = kinship()
    data, shuffled = draw(matrix), unit * matrix.iloc[rows, columns]
    before = shuffled.copy()
    plain, found = related(data, matrix).fit(), related(data, shuffled).fit()
    assert_allclose(found.params, plain.params, atol=1e-3)
    assert_allclose(unit * found.cov_re, plain.cov_re, rtol=5e-3)
    assert shuffled.equals(before)


def test_numbers_as_labels_match_the_text_of_a_files_header():
    matrix = kinship()
    data, numbered = draw(matrix), pd.DataFrame(matrix.to_numpy())
    read = pd.read_csv(io.StringIO(numbered.to_csv()), index_col=0)
    assert_same(related(data.assign(line=data.code), read).fit(), related(data, matrix).fit())


@pytest.mark.parametrize("spelling", [int, "{:03}".format])
def test_a_files_index_that_lost_its_zeros(spelling):
    matrix = kinship()
    data, ids = draw(matrix), [f"{i:03}" for i in range(len(matrix))]
    read = pd.read_csv(io.StringIO(pd.DataFrame(matrix.to_numpy(), ids, ids).to_csv()), index_col=0)
    found = related(data.assign(line=data.code.map(spelling)), read).fit(penalized=False)
    assert_same(found, related(data, matrix).fit(penalized=False))


def test_levels_without_rows_are_predicted_from_their_relatives():
    matrix = kinship()
    everyone = draw(matrix)
    data, new = everyone[everyone.code % 4 > 0], everyone[everyone.code % 4 == 0]
    results = related(data, matrix).fit(penalized=False)
    variance, beta = results.cov_re.iloc[0, 0], results.params.to_numpy()
    inverse = np.linalg.inv(variance * among_rows(data, matrix) + results.scale * np.eye(len(data)))
    shared = variance * matrix.loc[new.line, data.line].to_numpy()
    effects = shared @ inverse @ (data.y - results.model.exog @ beta)
    left = variance * np.diag(among_rows(new, matrix)) - np.diag(shared @ inverse @ shared.T)
    assert_allclose(results.random_terms["line"].sd.iloc[:, 0][new.line], np.sqrt(left), rtol=1e-4)
    exog = np.column_stack([np.ones(len(new)), new.x1, new.x2])
    assert_allclose(results.predict(new), exog @ beta + effects, atol=1e-5)
    lever = exog - shared @ inverse @ results.model.exog
    error = np.sqrt(left + np.diag(lever @ results.cov_params().to_numpy() @ lever.T))
    assert_allclose(results.get_prediction(new).se_mean, error, rtol=0.03)


def test_simulated_responses_covary_as_the_matrix():
    matrix = kinship()
    data = draw(matrix)
    results = related(data, matrix).fit()
    found = np.cov(results.simulate(3000, seed=0).to_numpy())
    expected = results.cov_re.iloc[0, 0] * among_rows(data, matrix)
    assert_allclose(found - results.scale * np.eye(len(data)), expected, atol=0.1 * found.max())
    assert_allclose(
        found[::16, 4::16].diagonal().mean(), expected[::16, 4::16].diagonal().mean(), 0.1
    )


def test_the_screen_knows_each_columns_information():
    matrix, rng = kinship(levels=200), np.random.default_rng(2)
    data = draw(matrix, 1)
    markers = rng.binomial(2, rng.beta(0.5, 0.5, (50, 600)).repeat(4, 0))
    exog, y = np.column_stack([np.ones(200), markers]), data.y + markers[:, [7, 500]] @ [1, -1]
    built = BayesAdaptiveLassoGLMM(y, exog, data.line, relatedness={"line": matrix})
    results, state = built.fit(), last_state(built)
    assert results.params.iloc[[8, 501]].abs().min() > 0.5
    cov = results.cov_re.iloc[0, 0] * matrix.to_numpy() + results.scale * np.eye(200)
    inverse, columns = np.linalg.inv(cov), state.exog(np.arange(1, 601))
    inverse -= np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    found = column_information(state.problem.columns, state.integral.working_factorization())
    ratios = found[1:] / (columns * (inverse @ columns)).sum(axis=0)
    assert ratios.mean() == pytest.approx(1, abs=0.05) and ratios.std() < 0.17


@pytest.mark.slow
def test_a_large_design_of_small_integers_is_never_made_float():
    rng = np.random.default_rng(0)
    exog, groups = rng.integers(3, size=(400, 21_000), dtype=np.int8), np.arange(400) // 4
    exog[:, 0] = 1
    y = exog[:, [5, 20_000]] @ [1.0, -1.0] + rng.normal(size=100)[groups] + rng.normal(size=400)
    tracemalloc.start()
    results = BayesAdaptiveLassoGLMM(y, exog, groups).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * exog.size and np.flatnonzero(results.params).tolist() == [0, 5, 20_000]
    assert_allclose(
        results.params, BayesAdaptiveLassoGLMM(y, 1.0 * exog, groups).fit().params, 1e-4
    )


def test_the_further_fits_follow():
    matrix = kinship()
    data = draw(matrix)
    built = related(data, matrix)
    results, full = built.fit(), built.fit(penalized=False)
    table, boot = (
        results.debias("x1", cov_type="model").summary_frame(),
        results.bootstrap(6, seed=0),
    )
    assert table["coef"].iloc[0] == pytest.approx(full.params["x1"], abs=0.2 * full.bse["x1"])
    assert table["std_err"].iloc[0] == pytest.approx(full.bse["x1"], rel=0.1)
    robust = results.debias("x1").summary_frame()["std_err"].iloc[0]
    assert 1 <= robust / table["std_err"].iloc[0] < 1.3
    assert boot.scheme == "parametric" and boot.selection_frequency["x1"] == 1
    average = results.average(draws=160)
    assert average.inclusion["x1"] > 0.99 and average.inclusion["x2"] < 0.5
    assert_allclose(average.predict(data), results.predict(data), atol=0.2)


def changed(matrix, row, column, value):
    matrix = matrix.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda k: k.iloc[1:, 1:], "lacks 1 of the factor's levels: 'L000'"),
        (lambda k: k.reset_index(), "same labels in its index and its columns"),
        (lambda k: k.iloc[[0, 0, 1], [0, 0, 1]], "occurs twice: L000"),
        (lambda k: changed(k, 0, 1, 9.0), "must be symmetric, but for L000 and L001"),
        (lambda k: changed(k, 2, 2, np.nan), "missing or infinite entry, in the row of L002"),
        (lambda k: k - np.eye(len(k)), "positive semidefinite"),
        (lambda k: 0 * k, "not all zero"),
        (lambda k: k.to_numpy(), "must be a DataFrame"),
    ],
)
def test_a_bad_matrix_is_refused(spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        related(draw(kinship()), spoil(kinship()))


def test_an_unknown_factor_is_refused():
    with pytest.raises(ValueError, match="names 'lines'.*'line'"):
        model(draw(kinship()), ALL, "gaussian", relatedness={"lines": kinship()})


def siblings():
    return 0 * kinship() + np.kron(np.eye(LEVELS // 4), (np.eye(4) + 1) / 2)


def test_clusters_are_families_and_must_be_several():
    """Siblings are a random intercept for the family and one for the line, of equal variances."""
    data = draw(siblings()).eval("family = code // 4")
    built = related(data, siblings())
    results = built.fit(penalized=False, cov_type="cluster")
    cov = results.cov_re.iloc[0, 0] * among_rows(data, siblings()) + results.scale * np.eye(144)
    root = np.linalg.cholesky(cov)
    x, e = (
        np.linalg.solve(root, part) for part in (built.exog, data.y - built.exog @ results.params)
    )
    bread, scores = np.linalg.inv(x.T @ x), []
    for own in dummies(data.family).T > 0:
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - x[own] @ bread @ x[own].T)
        scores.append(bread @ x[own].T @ (vectors / np.sqrt(values)) @ vectors.T @ e[own])
    assert_allclose(results.bse, np.linalg.norm(scores, axis=0), rtol=0.03)
    assert_allclose(built.fit(penalized=False, cluster="family").bse, results.bse)
    with pytest.warns(SpecificationWarning, match="Some relatives in 'line' lie in different"):
        built.fit(cluster="line")
    with pytest.raises(ValueError, match="not independent.*one family"):
        related(data, siblings() + 1).fit(cov_type="cluster")


class ByEM(updaters.PrecisionUpdater):
    def update(self, state):
        return state.precision_from(state.second_moments)


class Nudged(updaters.GaussianEffects):
    def update(self, state):
        effects = super().update(state)
        return replace(effects, mean=tuple(mean + 1e-9 for mean in effects.mean))


@pytest.mark.parametrize("effects", [[], [Nudged()]], ids=["default", "own"])
def test_an_own_em_step_finds_the_maximum(effects):
    built = related(draw(kinship()), kinship())
    found, best = (
        built.fit(penalized=False, reml=False, updaters=own) for own in ([ByEM(), *effects], [])
    )
    assert_allclose(
        [*found.params, *found.cov_re.iloc[0]], [*best.params, *best.cov_re.iloc[0]], 0.01
    )


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_wishart_prior_sees_the_whitened_effects(method):
    matrix, priors = kinship(), Priors(wishart_df=3, wishart_scale=0.5)
    data = draw(matrix)
    results = related(data, matrix, priors=priors).fit(penalized=False, method=method, tol=1e-6)
    variance, z, inverse = results.cov_re.iloc[0, 0], dummies(data.code), np.linalg.inv(matrix)
    cov = np.linalg.inv(inverse / variance + z.T @ z / results.scale)
    mean = results.random_terms["line"].mean.iloc[:, 0].to_numpy()
    moment = mean @ inverse @ mean + np.trace(inverse @ cov)
    assert variance == pytest.approx((1 / 0.5 + moment) / (3 + LEVELS), rel=2e-3)
