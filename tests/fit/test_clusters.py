"""Clusters that the user chooses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dummies, misfit_ignored, model
from numpy.testing import assert_allclose

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._postfit.replicates import outermost, resample

pytestmark = misfit_ignored
PANEL, FIRMS = "y ~ x + (1 | firm) + (1 | year)", "y ~ x + (1 | firm)"


@pytest.fixture
def panel():
    """120 firms in 30 states over 6 years. The slope of x differs between the states."""
    rng, firm = np.random.default_rng(0), np.arange(720) // 6
    data = pd.DataFrame({"firm": firm, "state": firm // 4, "year": np.arange(720) % 6})
    data["x"] = rng.normal(size=720)
    effects = rng.normal(size=120)[firm] + rng.normal(size=6)[data.year] + rng.normal(size=720)
    return data.assign(y=data.x * rng.normal(1, 1, 30)[data.state] + effects)


def full(data, formula=FIRMS, **options):
    return model(data, formula, "gaussian").fit(penalized=False, **options)


def test_a_column_without_effects_against_the_sandwich_of_the_whitened_rows(panel):
    results = full(panel, cluster="state")
    cov = results.scale * np.eye(720) + results.cov_re.iloc[0, 0] * (d := dummies(panel.firm)) @ d.T
    plain = sm.GLS(panel.y, sm.add_constant(panel.x), cov)
    expected = plain.fit(cov_type="cluster", cov_kwds={"groups": panel.state})
    assert_allclose(results.bse, expected.bse, rtol=0.02)
    assert results.cov_type == "cluster" and 20 < results.summary_frame().loc["x", "df"] <= 29
    assert results.bse["x"] > 1.5 * full(panel, cov_type="cluster").bse["x"]
    assert "state" in str(pickle.loads(pickle.dumps(results)).refit().summary())


def test_a_crossed_factor_need_not_be_clustered_on(panel):
    one, both = (full(panel, PANEL, cluster=c) for c in ("firm", ["firm", "year"]))
    assert_allclose(both.bse, full(panel, PANEL, cov_type="cluster").bse)
    assert both.summary_frame().loc["x", "df"] <= 5 < 50 < one.summary_frame().loc["x", "df"]
    dummied = full(panel, FIRMS + " + C(year)", cov_type="cluster")
    assert one.bse["x"] == pytest.approx(dummied.bse["x"], rel=0.02)


def test_refit_and_debias_take_it_and_leave_the_fit_alone(panel):
    results, expected = model(panel, FIRMS, "gaussian").fit(), full(panel, cluster="state").bse["x"]
    assert results.refit(cluster="state").bse["x"] == pytest.approx(expected, rel=1e-4)
    assert results.debias(cluster="state").bse["x"] == pytest.approx(expected, rel=1e-4)
    assert results.debias().bse["x"] < expected / 1.5


def test_the_selection_allows_for_the_clusters(panel):
    built = model(panel, FIRMS, "gaussian")
    firms, states = (built.fit(cluster=c).evidence.loc["x"] for c in (None, "state"))
    assert states["design_effect"] > 1.5 * firms["design_effect"]


def test_values_are_paired_with_the_fitted_rows(panel):
    expected = full(panel.drop([0, 100]), cluster="state").bse
    data = panel.assign(x=panel.x.mask(panel.index.isin([0, 100])))
    twice = data.set_axis(data.index % 7)
    arrays = BayesAdaptiveLassoGLMM(data.y, sm.add_constant(data.x), data.firm)
    for results in [
        full(twice, cluster="state"),
        full(data, cluster=data.state[::-1]),
        full(twice, cluster=data.state.to_numpy()),
        arrays.fit(penalized=False, cluster=list("s" + data.state.astype(str))),
        pickle.loads(pickle.dumps(full(data))).refit(cluster=data.state[::-1]),
    ]:
        assert_allclose(results.bse, expected, rtol=1e-4)


def test_the_bootstrap_draws_the_clusters_and_keeps_the_years(panel):
    design = full(panel, PANEL, cluster="state")._fit.design
    drawn = resample(np.random.default_rng(0), design, outermost(design))
    assert [g.n_levels for g in drawn.groupings + drawn.clusters] == [120, 6, 30]


def test_refusals(panel):
    built = model(panel, FIRMS, "gaussian")
    for cluster, message in [
        ("stat", "Did you mean 'state'"),
        (panel.state.mask(panel.index == 3), "missing in 1 of"),
        (np.zeros(720), "single level"),
        (np.arange(9), "720 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            built.fit(cluster=cluster)
    with pytest.raises(ValueError, match="no table"):
        pickle.loads(pickle.dumps(built)).fit(cluster="state")
    panel[:] = panel.sort_values("x", ignore_index=True)
    with pytest.raises(ValueError, match="have changed"):
        built.fit(cluster="state")
