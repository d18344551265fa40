"""The likelihood-ratio test, and the pairs of fits that it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, misfit_ignored, model
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from glmmvb import Priors, datasets, families, updaters

pytestmark = [
    misfit_ignored,
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning"),
]
SMALL, LARGE = "y ~ x1 + (1 | group)", "y ~ x1 + x3 + f + (1 | group)"


def full(data, formula=SMALL, family="poisson", **options):
    return model(data, formula, family).fit(penalized=False, **options)


def test_fixed_effects(frame):
    large, small = full(frame, LARGE), full(frame, "y ~ I(2 * x1 + 1) + f + (1 | group)")
    expected = 2 * (large.llf - small.llf)
    assert large.compare_lr_test(small) == pytest.approx((expected, stats.chi2.sf(expected, 1), 1))


def test_a_random_slope_is_on_the_boundary_and_a_correlation_is_not(public_table):
    data = public_table("sleepstudy.csv")
    both, apart, one = (
        full(data, f"Reaction ~ Days + ({term} Subject)", "gaussian")
        for term in ("Days |", "Days ||", "1 |")
    )
    statistic, p, df = both.compare_lr_test(one)
    assert (statistic, df) == pytest.approx((42.1393, 2), abs=1e-3)  # lme4's anova
    assert p == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean(), rel=1e-9, abs=0)
    statistic, p, df = both.compare_lr_test(apart)
    assert (p, df) == pytest.approx((stats.chi2.sf(statistic, 1), 1))
    with pytest.raises(ValueError, match="not nested"):
        apart.compare_lr_test(both)


def test_the_only_variance_has_a_one_sided_test():
    found = []
    for seed in range(8):
        data = datasets.simulate([0.5], n_groups=30, variance=0, seed=seed)
        plain = sm.OLS.from_formula("y ~ x1", data).fit()
        found.append(full(data, family="gaussian").compare_lr_test(plain))
    statistic, p, _ = np.transpose(found)
    positive = statistic > 1e-4
    assert p[positive] == pytest.approx(stats.norm.sf(np.sqrt(statistic[positive])))
    assert (p[statistic < 1e-8] == 1).all() and 0 < positive.mean() < 1


def test_statsmodels_negative_binomial_as_the_smaller_model(frame):
    large = full(frame, family="negativebinomial")
    plain = sm.NegativeBinomial.from_formula("y ~ x1", frame).fit(disp=0)
    expected = 2 * (large.llf - plain.llf)
    assert large.compare_lr_test(plain)[::2] == pytest.approx((expected, 1), abs=1e-3)
    held = sm.GLM.from_formula("y ~ x1", frame, family=sm.families.NegativeBinomial(alpha=0.1))
    with pytest.warns(ValueWarning, match="alpha is held fixed"):
        assert large.compare_lr_test(held.fit())[::2] == pytest.approx((expected, 1), abs=1e-3)


def test_statsmodels_gamma_is_taken_at_its_maximum_and_not_at_pearsons_scale(frame):
    frame["y"] = np.random.default_rng(0).gamma(2, 1 + frame.y)
    large, log = full(frame, family="gamma"), sm.families.links.Log()
    plain = sm.GLM.from_formula("y ~ x1", frame, family=sm.families.Gamma(log)).fit()
    llf = max(stats.gamma.logpdf(frame.y, a, scale=plain.mu / a).sum() for a in np.r_[0.5:3:0.002])
    assert llf > plain.llf + 0.1
    assert large.compare_lr_test(plain)[::2] == pytest.approx((2 * (large.llf - llf), 1), abs=2e-3)


def test_statsmodels_ordered_model_as_the_smaller_one(frame):
    frame["y"] = frame.y.clip(0, 3)
    large = full(frame, LARGE, "ordinal")
    logit, probit = (
        OrderedModel(frame.y, frame[["x1"]], distr=link).fit(method="bfgs", disp=0)
        for link in ("logit", "probit")
    )
    expected = 2 * (large.llf - logit.llf), 4
    assert large.compare_lr_test(logit)[::2] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="the link"):
        large.compare_lr_test(probit)


def test_a_simpler_family_is_on_the_boundary(frame):
    statistic, p, df = full(frame, LARGE, "negativebinomial").compare_lr_test(full(frame, LARGE))
    assert (p, df) == pytest.approx((stats.chi2.sf(statistic, 1) / 2, 1), rel=1e-9, abs=0)
    plain = sm.GLM.from_formula("y ~ x1", frame, family=sm.families.Poisson()).fit()
    assert full(frame).compare_lr_test(plain)[0] == pytest.approx(2 * (full(frame).llf - plain.llf))


def test_a_selection_is_refitted_and_named(frame):
    selected, small = fit(frame), full(frame)
    with pytest.warns(ValueWarning, match="conditional on the selection"):
        statistic, _, df = selected.compare_lr_test(small)
    assert (statistic, df) == pytest.approx((2 * (selected.refit().llf - small.llf), 3))


def test_reml(frame):
    def reml(formula):
        return full(frame, formula, "gaussian", reml=True)

    slopes = reml("y ~ x1 + (1 + x1 | group)")
    assert slopes.compare_lr_test(reml("y ~ center(x1) + (1 | group)")).df == 2
    intercept = reml("y ~ x1 + (1 | group)")
    assert slopes.compare_lr_test(intercept).statistic == 2 * (slopes.llf - intercept.llf)
    # Restricted likelihoods of other columns cannot be compared, so the ratio is that of ML.
    for other in ("y ~ 1 + (1 | group)", "y ~ I(2 * x1) + (1 | group)"):
        larger, smaller = (
            full(frame, f, "gaussian", reml=False) for f in (slopes.model.formula, other)
        )
        for restricted in (reml(other), full(frame, other, "gaussian"), smaller):
            for results in (slopes, full(frame, slopes.model.formula, "gaussian")):
                statistic = results.compare_lr_test(restricted).statistic
                assert statistic == pytest.approx(2 * (larger.llf - smaller.llf))


def test_bounds(frame):
    rough = {"updaters": [updaters.GaussianEffects()]}
    with pytest.raises(ValueError, match="exact and the other a lower bound"):
        full(frame, LARGE).compare_lr_test(full(frame, **rough))
    with pytest.warns(ValueWarning, match="approximate"):
        full(frame, LARGE, **rough).compare_lr_test(full(frame, **rough))


def related(frame):
    kinship = pd.DataFrame(np.eye(40) + 0.5 * np.eye(40)[::-1])
    return model(frame, "y ~ x1 + (1 | group)", "gaussian", relatedness={"group": kinship})


def without(frame, row):
    return frame.assign(x1=frame.x1.mask(frame.index == row))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: full(without(d, 0)), "different rows: 240 and 239"),
        (lambda d: full(d[::-1]), "another order"),
        (lambda d: model(d, SMALL, freq_weights=2).fit(penalized=False), "weights"),
        (lambda d: full(d, "y ~ x2 + (1 | group)"), "not nested"),
        (lambda d: full(d, "y ~ offset(x2) + (1 | group)"), "an offset"),
        (lambda d: full(d.assign(group=d.index % 40)), "random effects of 'group'"),
        (lambda d: full(d, family="gaussian"), "no special case"),
        (lambda d: full(d, LARGE), "fewer parameters"),
        (lambda d: model(d, SMALL, priors=Priors(wishart_df=3)).fit(), "a prior"),
        (lambda d: related(d).fit(penalized=False), "random effects of 'group'"),
        (lambda d: sm.OLS.from_formula("y ~ x1", d).fit(), "the family"),
    ],
)
def test_refusals(frame, other, message):
    with pytest.raises(ValueError, match=message):
        full(frame, LARGE).compare_lr_test(other(frame))


def test_other_rows_with_the_same_responses_are_refused(frame):
    frame.loc[238:, "y"] = 1
    with pytest.raises(ValueError, match="different rows"):
        full(without(frame, 239), LARGE).compare_lr_test(full(without(frame, 238)))


def test_a_fixed_power_must_be_the_same(frame):
    large, small = (
        full(frame[:60], formula, families.Tweedie(power))
        for formula, power in ((LARGE, 1.3), (SMALL, 1.6))
    )
    with pytest.raises(ValueError, match="no special case"):
        large.compare_lr_test(small)


def test_thresholds_stand_for_the_intercept(frame):
    frame["y"] = frame.y.clip(0, 2)
    large, small = (
        full(frame, f"y ~ {x} + (1 | group)", "ordinal") for x in ("x1 + x2", "I(x1 + 5)")
    )
    assert large.compare_lr_test(small).statistic == pytest.approx(2 * (large.llf - small.llf))


def test_an_unfinished_fit_has_no_likelihood_ratio_and_no_profile(frame):
    with pytest.warns(ConvergenceWarning):
        stopped = full(frame, LARGE, callback=lambda info: True, start_params=np.zeros(5))
    for call in (lambda: stopped.compare_lr_test(full(frame)), stopped.variance_intervals):
        with pytest.raises(ValueError, match="did not converge"):
            call()
