"""Each study still runs, on one small data set. Run ``python -m pytest examples/studies``."""

import numpy as np
import pytest
from algorithms import forced
from helpers import misfit_ignored
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

from examples.studies import (
    families,
    genetics,
    inference,
    missing,
    parts,
    planted,
    prediction,
    robust,
    selection,
    series,
    slopes,
    summary,
    survival,
)
from glmmvb import datasets


@misfit_ignored
def test_the_studies_run():

    rng = np.random.default_rng(0)
    assert selection.article_run("poisson", 5, 100, 0.5, "auto", rng)[0]
    assert selection.terms_run("negativebinomial", True, rng)[0]
    assert 1 < inference.run("gaussian", False, np.full(8, 0.1), rng)[-1] < 1.3
    assert robust.few_run(10, 4, 6, rng)[-1]
    assert robust.centres_run(rng)[1] and robust.long_run(rng)[1] > 0
    table = datasets.simulate(np.ones(8), seed=0).rename(columns={"group": "g"})
    assert planted.run(planted.Base(table), 3, 8.0, None, rng)[0] == 1
    assert planted.probable(planted.Base(table), rng)[0] >= 3
    found = prediction.deviances(table, "gaussian", table.g % 2, "marginal")
    assert np.all(found / len(table) < 2.5)  # the two variances add up to 2
    assert all(series.trial_run(40, 4, rng)) and series.latent_run("poisson", 1, 1, rng)[3]
    assert series.selection_run("normal", "", "ar1(t | g)", rng)[0] == 1
    assert survival.selection_run("cox", 3, rng)[1] == 1
    with pytest.warns(EstimationWarning, match="strata take"):
        assert survival.strata_run(50, rng)[2]
    with forced("six imputations"):
        assert missing.selection_run("impute", rng)[0] == 1
        with pytest.warns(ValueWarning, match="left out"):
            assert abs(missing.effect_run("normal", rng)[0]) < 0.6
        with pytest.warns(ValueWarning, match="left out"):
            assert min(missing.planted_run(planted.Base(table), rng)[1:3]) > 0.5
    assert parts.selection_run("gamma", "", rng)[0] == 1
    with pytest.warns(SpecificationWarning, match="share of zeros"):
        assert parts.warning_run("hurdle Poisson", 1.0, rng)
    assert np.mean(planted.substitutes(planted.Base(table), rng), axis=0)[1] > 0.5
    for kind in ("factors of three levels", "Cox", "`zero_formula`", "`dispersion_formula`"):
        assert summary.kept_run(kind, 0.15, rng)[0][:, 0].mean() > 0.5
    assert slopes.run("||", 10, 10, rng)[1] > 0
    assert families.run("beta-binomial", *[0.5 * families.SIGNS] * 2, rng)[2]
    assert genetics.run("gaussian", 400, 600, rng)[0] >= 4
