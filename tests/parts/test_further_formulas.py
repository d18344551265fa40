"""The formulas of further predictors, their refusals, and users' own families."""

import math

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_is_maximum, on_a_grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from two_predictors import draw, model

from glmmvb import BayesAdaptiveLassoGLMM, Priors, families
from glmmvb.families import Family, Parameter
from glmmvb.updaters import CoordinateDescent, InverseGammaDispersion, ModeEffects

DATA = draw("gaussian")
TERMS = ["z", "f", "x:f", "np.exp(n0)", "bs(n1, df=4)", "C(f, Sum):z", "center(x)"]


@given(st.lists(st.sampled_from(TERMS), min_size=1, unique=True), st.sampled_from(["", "0 + "]))
def test_the_columns_are_patsys(terms, start):
    formula = f"~ {start}{' + '.join(terms)}"
    built, expected = model("gaussian", DATA, formula), patsy.dmatrix(formula, DATA)
    assert built.exog_names[2:] == [
        f"dispersion~{name}" for name in expected.design_info.column_names
    ]
    assert_allclose(built.exog[:, 2:], expected, atol=1e-12)


def test_the_dot_leaves_out_what_has_another_role():
    data = DATA.assign(w=1.0, v=0.5)
    built = model("gaussian", data, ". - n1 + offset(v)", "y ~ . - f + (1 | g)", var_weights="w")
    further = [f"dispersion~{name}" for name in ("Intercept", "x", "z", "n0")]
    assert built.exog_names == ["Intercept", "x", "z", "n0", "n1", *further]


def test_a_row_that_misses_a_value_of_any_predictor_is_dropped():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 3), n0=DATA.n0.mask(DATA.index == 5))
    before, formula = data.copy(), "~ z + offset(n0 / 9)"
    found, whole = (model("gaussian", d, formula).fit() for d in (data, data.dropna()))
    assert found.nobs == len(data) - 4
    assert_allclose(found.params, whole.params)
    pd.testing.assert_frame_equal(data, before)


def test_a_factor_may_stand_for_the_intercept():
    data = DATA.assign(y=DATA.y * np.where(DATA.f == "b", 3, 1))
    first, second = (
        model("gaussian", data, f).fit(penalized=False) for f in ("~ f + z", "~ 0 + f + z")
    )
    assert_allclose(
        first.predict(which="dispersion"), second.predict(which="dispersion"), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ z + (1 | g)", "dispersion_formula takes no random terms"),
        ("~ 1 | g", "dispersion_formula takes no random terms"),
        ("~ ar1(0 + x | g)", "dispersion_formula takes no random terms"),
        ("~ strata(f)", r"dispersion_formula takes no strata\(\)"),
        ("y ~ z", "dispersion_formula has no response"),
        ("~ y", "The response 'y' is also among the terms"),
        ("~ . - zz", "no column 'zz' to remove"),
        ("~ s(z):s(x)", "cannot be in one interaction"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        model("gaussian", DATA, formula)


@pytest.mark.parametrize(
    ("family", "keyword", "message"),
    [
        ("poisson", "zero_formula", "poisson family, which lacks a probability of zero"),
        ("tweedie", "zero_formula", "Use families.ZeroInflated or families.Hurdle"),
        ("poisson", "dispersion_formula", "poisson family, which lacks a dispersion"),
        (
            families.Hurdle(),
            "dispersion_formula",
            "hurdle poisson family, which lacks a dispersion",
        ),
    ],
)
def test_a_part_that_the_family_lacks(family, keyword, message):
    with pytest.raises(ValueError, match=f"{keyword} does not work with .*{message}"):
        BayesAdaptiveLassoGLMM.from_formula(
            "y ~ x + (1 | g)", draw("hurdle"), family=family, **{keyword: "~ z"}
        )


def test_other_refusals():
    with pytest.raises(TypeError, match="dispersion_formula must be a string"):
        model("gaussian", DATA, ["z"])
    with pytest.raises(ValueError, match="zero_formula names columns of a table"):
        BayesAdaptiveLassoGLMM(DATA.y, DATA[["x"]], DATA.g, zero_formula="~ z")
    with pytest.raises(TypeError, match="Write dispersion_formula"):
        model("gaussian", DATA, dispformula="~ z")
    with pytest.raises(TypeError, match="skew_formula"):
        model("gaussian", DATA, skew_formula="~ z")
    with pytest.raises(ValueError, match="Arrays cannot say dispersion_formula"):
        model("gaussian", DATA)._get_init_kwds()


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({}, {"reml": True}),
        ({}, {"method": "paper"}),
        ({"residual": "ar1(t | g)"}, {}),
        ({"priors": Priors(scale_prior=(1, 1))}, {}),
        *(
            ({}, {"updaters": [own]})
            for own in (CoordinateDescent(), ModeEffects(), InverseGammaDispersion())
        ),
    ],
)
def test_options_that_know_one_predictor(keywords, options):
    with pytest.raises(ValueError, match="dispersion_formula does not work with"):
        model("gaussian", DATA.assign(t=DATA.index % 8), **keywords).fit(**options)


class Logistic(Family):
    name, link, has_dispersion = "logistic", "identity", True

    def mean(self, eta):
        return eta

    def log_density(self, y, eta, dispersion):
        z = (y - eta) / dispersion
        half = np.tanh(z / 2)
        value = -np.logaddexp(z / 2, -z / 2) * 2 - np.log(dispersion)
        return value, half / dispersion, (half**2 - 1) / (2 * dispersion**2)


class Shifted(Logistic):
    """Its mean depends on the second predictor, which has no limits."""

    has_dispersion = False
    tilt = Parameter(0.0, predictor="tilt")

    def mean(self, eta):
        return eta + np.exp(self.tilt)

    def log_density(self, y, eta, dispersion):
        return super().log_density(y - np.exp(self.tilt), eta, np.exp(self.tilt))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "keyword"), [(Logistic(), "dispersion"), (Shifted(), "tilt")])
def test_a_family_of_ones_own(family, keyword):
    data, shift = draw("gaussian", groups=25, effect=0), keyword == "tilt"
    scale = np.exp(0.5 * data.z.to_numpy() - 1)
    data["y"] = np.random.default_rng(1).logistic(data.x + np.sin(data.g) + shift * scale, scale)
    built = BayesAdaptiveLassoGLMM.from_formula(
        "y ~ x + n0 + (1 | g)", data, family=family, **{f"{keyword}_formula": "~ z + n1"}
    )
    results = built.fit().refit()
    assert results.selected == ["x", f"{keyword}~z"]
    y, x, z = data[["y", "x", "z"]].to_numpy().T[:, :, None]

    def log_likelihood(p):
        scale = np.exp(p[2] + p[3] * z)
        mean = p[0] + p[1] * x + shift * scale
        return on_a_grid(lambda b: stats.logistic.logpdf(y, mean + b, scale), data.g, p[4])

    kept = results.params[results.bse > 0].to_numpy()
    assert_is_maximum(log_likelihood, [*kept, np.sqrt(results.cov_re.iloc[0, 0])])
    zeta = kept[2] + kept[3] * data.z
    assert_allclose(results.predict(which=keyword), zeta if shift else np.exp(zeta))
    assert_allclose(
        results.fittedvalues - results.predict(which="linear"), shift * np.exp(zeta), atol=1e-12
    )
    assert ("Tilt part: tilt" if shift else "Dispersion part: log(scale)") in str(results.summary())
    assert built.cross_validate(folds=2).summary_frame().loc["fit", "r2"] > 0.3


@pytest.mark.parametrize(
    ("as_number", "message"),
    [(math.fabs, "fails on that"), (np.mean, "gives another value for a row")],
)
def test_a_density_that_takes_one_dispersion_is_refused(as_number, message):
    class OneNumber(Logistic):
        def log_density(self, y, eta, dispersion):
            return super().log_density(y, eta, as_number(dispersion))

    with pytest.raises(ValueError, match=f"scale is an array .* {message}"):
        model(OneNumber(), DATA)


def test_a_parameter_must_ask_for_its_predictor():
    with pytest.raises(ValueError, match=r"lacks a Parameter\(..., predictor='zero'\)"):
        model(Logistic(), DATA, zero_formula="~ z")
    with pytest.raises(ValueError, match="must be one number"):
        Parameter([1.0, 2.0], predictor="both")


def test_a_subclass_passes_the_formulas_on():
    class Noted(BayesAdaptiveLassoGLMM):
        def __init__(self, endog, exog, groups, note=None, **keywords):
            super().__init__(endog, exog, groups, **keywords, unpenalized=["tilt~n0"])
            self.note = note

    built = Noted.from_formula(
        "y ~ x + (1 | g)", DATA, family=Shifted(), tilt_formula="~ n0", note=1
    )
    assert built.note == 1 and built.fit(cov_type="cluster").shrinkage["tilt~n0"] == 0
