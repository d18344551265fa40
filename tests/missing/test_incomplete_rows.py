"""Predictions for rows with gaps, cross-validation, and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
from algorithms import forced
from helpers import misfit_ignored
from incomplete import ALL, blanked, model, whole
from numpy.testing import assert_allclose

pytestmark = misfit_ignored


@pytest.fixture(scope="module")
def fitted():
    """n0 has no effect, and predicts x with a residual deviation of 0.6."""
    data = whole(groups=300).eval("n0 = 0.8 * x + 0.6 * n0")
    lost = blanked(data)
    return data, lost, model(lost, ALL).fit().refit()


def test_a_gap_gets_its_conditional_distribution(fitted):
    data, _, results = fitted
    new, slope = data.head(8).drop(columns="y"), results.params["x"]
    assert "n0" not in results.selected
    for rows, mean, spread in ((new, 0.8 * new.n0, 0.6), (new.drop(columns="n0"), 0, 1)):
        found = results.get_prediction(rows.assign(x=np.nan))
        known = results.get_prediction(rows.assign(x=mean))
        assert_allclose(found.predicted_mean, known.predicted_mean, atol=0.15)
        assert_allclose(np.sqrt(found.se_mean**2 - known.se_mean**2), slope * spread, rtol=0.08)


def test_a_factor_gets_its_shares(fitted):
    data, _, results = fitted
    new = data.head(3)
    each = np.array([results.predict(new.assign(f=level)) for level in "abc"])
    assert_allclose(results.predict(new.assign(f=None)), each.mean(axis=0), atol=0.21)


def test_a_prediction_ignores_the_response_and_the_other_rows(fitted):
    _, lost, results = fitted
    new = lost.head(40)
    found = results.predict(new)
    assert found.notna().all() and found.equals(results.predict(new.assign(y=99)))
    assert_allclose(
        [results.predict(dict(row)).item() for _, row in new[:12].iterrows()], found[:12]
    )
    whole_rows = new.notna().all(axis=1)
    assert_allclose(found[whole_rows], results.predict(new[whole_rows]))
    assert results.predict(new.assign(g=np.nan)).isna().all()


def test_a_groups_value_comes_from_the_fit_or_from_its_other_rows(fitted):
    data, _, results = fitted
    known, new = data.head(2), data.head(2).assign(g=-1)
    assert_allclose(results.predict(known.assign(u=np.nan)), results.predict(known))
    assert_allclose(results.predict(new.assign(u=[new.u[0], np.nan])), results.predict(new))


def test_prediction_intervals_cover(fitted):
    new = whole(1, groups=300).eval("n0 = 0.8 * x + 0.6 * n0").eval("g = g + 1000")
    low, high = fitted[2].get_prediction(blanked(new, 0.5)).conf_int(obs=True).to_numpy().T
    assert np.mean((low < new.y) & (new.y < high)) == pytest.approx(0.95, abs=0.02)


def test_new_rows_stay_within_the_values_that_the_terms_need():
    data = whole().assign(p=lambda d: np.exp(2 * d.x), k=lambda d: (d.n0 * 2).round().clip(-3, 3))
    formula = "y ~ log(p) + C(pmax(k, 0)) + ordered(f) + (p | g)"
    data["f"] = pd.Categorical(data.f, list("cab"), ordered=True)
    lost = blanked(data)
    with pytest.warns(Warning):
        results = model(lost, formula, mundlak=True).fit(penalized=False)
    assert results.predict(lost).notna().all()


def test_gaps_in_a_slope_alone_and_behind_a_group_mean():
    data = whole().eval("y = y + n0 * sin(g)")
    data["n1"] += data.u
    lost = blanked(data)
    slope = model(lost, "y ~ x + (n0 | g)").fit()
    assert slope.predict(data.head(3).assign(n0=np.nan)).notna().all()
    between = model(lost, "y ~ x + n1 + (1 | g)", mundlak=True).fit()
    assert between.selected == ["x", "mean(n1 | g)"]
    assert between.predict(data.head(3).assign(n1=np.nan)).notna().all()


def test_remove_data_leaves_no_row(fitted):
    _, lost, results = fitted
    loaded, new = pickle.loads(pickle.dumps(results)), lost.head(12)
    assert loaded.refit().params.equals(results.refit().params)
    average = loaded.average(draws=16)
    # The fit then forgets its dropped covariates, which no longer help to fill a gap.
    unused = [name for name in lost if name not in ("g", "f", *results.selected)]
    for own, rows in ((loaded, new.drop(columns=unused)), (average, new)):
        before = own.predict(rows)
        own.remove_data()
        saved = pickle.dumps(own)
        assert_allclose(pickle.loads(saved).predict(new), before)
        assert len(saved) < 200_000
    # The file holds its numbers as they lie in memory.
    saved, first = pickle.dumps(loaded), results.model.imputations[0]
    for name in ("x", "u"):
        inner = first[name][first[name].between(first[name].min(), first[name].max(), "neither")]
        assert not any(value.tobytes() in saved for value in inner.to_numpy()[::20])
    assert "Imputations:" in str(loaded.summary()) and loaded.model.imputations == []


@pytest.mark.slow
def test_cross_validation_imputes_within_each_fold():
    data = blanked(whole(), 0.3)
    with forced("six imputations"):
        first = model(data).cross_validate(folds=2).predictions
        held = first["fold"] == 0
        second = (
            model(data.assign(y=data.y.mask(held, -data.y))).cross_validate(folds=2).predictions
        )
    assert first.notna().all(axis=None) and len(first) == 240
    assert_allclose(*(own.loc[held, ["fit", "average"]] for own in (first, second)), atol=1e-3)
    errors = first[["constant", "average"]].sub(data.y, axis=0).pow(2).mean()
    assert errors["average"] < errors["constant"]
