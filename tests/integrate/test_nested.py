"""Nested factors against brute-force integration, level by level."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_maximum, dummies, integrate, last_state, log_pdf, model
from numpy.testing import assert_allclose
from scipy import special

from glmmvb import datasets, families, updaters

GRID = np.linspace(-5.5, 5.5, 23)
LOG_PRIOR = special.log_softmax(-(GRID**2) / 2)


def nested_data(family, sizes, deviations, seed=0, intercept=0.0):
    """Groups of sizes[0] rows, within groups of sizes[1] of those, and so on; unbalanced."""
    rng, n = np.random.default_rng(seed), int(np.prod(sizes))
    data = pd.DataFrame({"x": rng.normal(size=n)})
    eta = intercept + 0.6 * data.x.to_numpy()
    for depth, deviation in enumerate(deviations):
        data[f"g{depth}"] = np.arange(n) // np.prod(sizes[: depth + 1])
        eta += rng.normal(0, deviation, n)[data[f"g{depth}"]]
    data["y"] = family.sample(rng, family.mean(eta), np.ones(n), 0.3)
    data = data.sample(frac=0.85, random_state=0).reset_index(drop=True)
    return data.assign(
        **{name: pd.factorize(data[name], sort=True)[0] for name in data.filter(like="g")}
    )


def brute_force(family, data, fixed, loadings, dispersion=1.0):
    """`loadings` has, from the inside out, each effect's factor and its column times its sd."""
    eta = np.asarray(fixed).reshape(-1, *[1] * len(loadings))
    for axis, (_, column) in enumerate(reversed(loadings)):
        shape = np.roll([-1, *[1] * (len(loadings) - 1)], axis)
        eta = eta + np.multiply.outer(column * np.ones(len(data)), GRID.reshape(shape))
    total, rows = (
        log_pdf(family, data.y.to_numpy().reshape(-1, *[1] * len(loadings)), eta, dispersion),
        data,
    )
    for factor, _ in loadings:
        total = special.logsumexp(
            np.tensordot(dummies(rows[factor]).T, total.clip(-1e4), 1) + LOG_PRIOR, axis=-1
        )
        rows = rows.groupby(factor, as_index=False).first()
    return total.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "sizes", "deviations"),
    [
        (families.Binomial(), (3, 4, 25), (1.5, 1.2)),
        (families.Binomial("cloglog"), (3, 4, 20), (1.0, 0.8)),
        (families.Poisson(), (1, 4, 40), (0.6, 0.6)),  # an effect for each row
        (families.NegativeBinomial(), (4, 3, 25), (0.6, 0.5)),
    ],
    ids=lambda value: getattr(value, "link", ""),
)
def test_two_levels(family, sizes, deviations):
    data = nested_data(family, sizes, deviations, intercept=0.5)
    results = model(data, "y ~ x + (1 | g1) + (1 | g0)", family).fit(penalized=False)

    def exact(p):
        return brute_force(family, data, p[0] + p[1] * data.x, [("g0", p[2]), ("g1", p[3])], *p[4:])

    point = [
        *results.params,
        *(results.random_terms[g].cov.iloc[0, 0] ** 0.5 for g in ("g0", "g1")),
    ]
    point += [results.posterior.dispersion.value] * family.has_dispersion
    assert results.llf == pytest.approx(exact(point), abs=5e-3)
    assert_allclose(results.bse, np.sqrt(assert_is_maximum(exact, point).diagonal()[:2]), rtol=5e-3)
    assert "lower bound" not in str(results.summary())


@pytest.mark.slow
def test_three_levels():
    family = families.Binomial()
    data = nested_data(family, (3, 3, 2, 15), (1.2, 1.0, 1.2), seed=1)
    results = model(data, "y ~ x + (1 | g0) + (1 | g2) + (1 | g1)", family).fit(penalized=False)
    loadings = [(g, results.random_terms[g].cov.iloc[0, 0] ** 0.5) for g in ("g0", "g1", "g2")]
    fixed = results.predict(effects="zero", which="linear")
    assert results.llf == pytest.approx(brute_force(family, data, fixed, loadings), abs=2e-3)
    for scale in (0.97, 1.03):
        for depth, (factor, deviation) in enumerate(loadings):
            moved = [*loadings[:depth], (factor, scale * deviation), *loadings[depth + 1 :]]
            assert brute_force(family, data, fixed, moved) < results.llf


def test_a_slope_at_the_outer_level():
    family, rng = families.Binomial(), np.random.default_rng(1)
    data = nested_data(family, (3, 4, 20), (0, 0))
    eta = rng.normal(0, 1.3, 80)[data.g0] + (
        rng.normal(size=(20, 2))[data.g1] * np.c_[np.ones(len(data)), data.x]
    ).sum(1)
    data["y"] = rng.binomial(1, special.expit(eta))
    results = model(data, "y ~ x + (1 + x | g1) + (1 | g0)", family).fit(penalized=False)
    columns = (results.model.exog @ np.linalg.cholesky(results.cov_re)).T
    loadings = [
        ("g0", results.random_terms["g0"].cov.iloc[0, 0] ** 0.5),
        *(("g1", c) for c in columns),
    ]
    fixed = results.predict(effects="zero", which="linear")
    assert results.llf == pytest.approx(brute_force(family, data, fixed, loadings), abs=2e-3)


def test_the_posterior_of_each_level():
    family = families.Binomial()
    data = nested_data(family, (3, 3, 20), (1.5, 1.5), seed=2)
    state = last_state(model(data, "y ~ x + (1 | g1) + (1 | g0)", family), penalized=False)
    outer, inner = (cov[0, 0] ** 0.5 * GRID for cov in state.covariances)
    random = outer[:, None] + inner
    rows = log_pdf(
        family, data.y.to_numpy()[:, None, None], state.fixed_predictor[:, None, None] + random
    )
    joint = np.tensordot(dummies(data.g0).T, rows, 1) + LOG_PRIOR
    parent = data.groupby("g0").g1.first().to_numpy()
    above = special.softmax(
        dummies(parent).T @ special.logsumexp(joint, axis=2) + LOG_PRIOR, axis=1
    )
    mass = special.softmax(joint, axis=2) * above[parent, :, None]
    for f, (shares, values) in enumerate([(above, outer), (mass.sum(axis=1), inner)]):
        assert_allclose(state.effects.mean[f][:, 0], shares @ values, atol=5e-3)
        assert_allclose(
            state.effects.cov[f][:, 0, 0], shares @ values**2 - (shares @ values) ** 2, atol=1e-2
        )
    mass = mass[data.g0]
    variance = (mass * random**2).sum(axis=(1, 2)) - (mass * random).sum(axis=(1, 2)) ** 2
    assert_allclose(state.predictor()[1], variance, atol=1e-2)
    fitted = (mass * special.expit(state.fixed_predictor[:, None, None] + random)).sum(axis=(1, 2))
    assert_allclose(state.score, data.y - fitted, atol=1e-3)


@pytest.mark.slow
def test_large_outer_groups_of_small_inner_ones_need_few_outer_nodes():
    """Their joint mode is many standard deviations from their posterior."""
    data = nested_data(families.Binomial(), (2, 400, 4), (2.5, 1.5), intercept=-2)
    built = model(data, "y ~ x + (1 | g1) + (1 | g0)", "binomial")
    results = built.fit(penalized=False)
    assert results.converged and results.posterior.effects.label.endswith("x 5 nodes")
    fine = built.fit(penalized=False, updaters=[updaters.QuadratureEffects(35)])
    assert results.llf == pytest.approx(fine.llf, abs=2e-3)
    assert_allclose(results.bse, fine.bse, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_the_stated_error_covers_the_true_one_at_a_huge_variance():
    family, fits = families.Binomial("cloglog"), []
    # The last four have errors beyond 0.05, which is the most that a converged fit may have.
    for seed in [*range(8), 82, 181, 307, 322]:
        settings = {"family": family, "variance": 100, "intercept": 3, "seed": seed}
        data = datasets.simulate([2.0], n_groups=60, **settings)
        results = model(data, "y ~ x1 + (1 | group)", family).fit(penalized=False)
        fixed, sd = (
            results.predict(effects="zero", which="linear"),
            results.cov_re.iloc[0, 0] ** 0.5,
        )
        error = abs(results.llf - integrate(family, data["y"], fixed, data["group"], sd)[0])
        fits.append((error, results.posterior.effects.error, results.converged))
    true, stated, converged = map(np.array, zip(*fits))
    assert (true < stated + 0.005).all()
    assert converged.sum() >= 4 and true[converged].max() < 0.05 < true.max()
