"""A fit never ends below one of its own submodels."""

import numpy as np
import pandas as pd
import pytest
from algorithms import forced
from helpers import model

pytestmark = pytest.mark.filterwarnings("ignore:A variance is zero")


def few_groups(seed):
    """Slopes on a covariate that varies mostly between groups give several maxima."""
    rng = np.random.default_rng(seed)
    m = rng.integers(5, 12)
    g = np.repeat(np.arange(m), rng.integers(4, 15))
    x = rng.normal(size=len(g)) * rng.choice([0.2, 1])
    x = x + rng.normal(size=m)[g] * rng.choice([0, 1, 3]) + rng.choice([0, 2])
    y = rng.normal(size=len(g)) + rng.normal(size=m)[g] * rng.choice([0.3, 1])
    return pd.DataFrame(
        {"g": g, "x": x, "y": y + x * rng.normal(size=m)[g] * rng.choice([0.1, 0.5])}
    )


# The first five are data on which a single start falls short.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [37, 74, 147, 189, 356, 0, 1, 2])
def test_larger_models_fit_at_least_as_well(seed):
    terms = "(x | g)", "(x || g)", "(1 | g)", "(0 + x | g)"
    fits = (model(few_groups(seed), f"y ~ x + {term}", "gaussian") for term in terms)
    full, double_bar, *single = (built.fit(penalized=False).llf for built in fits)
    assert full > double_bar - 5e-3 and double_bar > max(single) - 5e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_does_not_lose_a_term_to_the_variance(seed):
    """From a large variance, an effect between few groups falls below the threshold."""
    data = few_groups(seed)
    data["w"] = np.random.default_rng(seed + 100).normal(size=12)[data.g]
    built = model(data.assign(y=data.y + 2.5 * data.w), "y ~ x + w + (x | g)", "gaussian")
    results = built.fit()
    with forced("no restarts"):
        assert "w" in results.selected and results.selected == built.fit().selected
