"""The numerical start of a family."""

import numpy as np
import pytest
from plugins_0_1 import StudentT
from scipy import stats

from glmmvb import families
from glmmvb.families._check import first_guess


def test_the_scale_is_that_of_maximum_likelihood():
    y = 1e6 * (5 + stats.t.rvs(4, size=300, random_state=0))
    level, density = first_guess(StudentT(4), y, np.ones(300), np.zeros(300))
    scale = stats.t.fit(y / 1e6, fdf=4, floc=y.mean() / 1e6)[2]
    assert (level, density.dispersion) == pytest.approx((y.mean(), (1e6 * scale) ** 2), rel=1e-3)


def test_a_parameter_stops_short_of_a_limit_that_the_data_favor():
    class Counts(families.NegativeBinomial):
        def start_dispersion(self, y, mean, weights):
            return None

    y = np.resize([4.0, 5.0, 6.0], 300)  # less variable than any negative binomial
    # The log-likelihood falls by about n μ φ / 2, which is 1 at φ = 0.0013.
    assert 1e-4 < first_guess(Counts(), y, np.ones(300), np.zeros(300))[1].dispersion < 1e-2
