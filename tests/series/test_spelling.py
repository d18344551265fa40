"""How series and smooths are written, and the options that they do not combine with."""

import numpy as np
import pytest
from helpers import model
from hypothesis import given
from hypothesis import strategies as st
from panels import build, panel

from glmmvb import Priors, updaters
from glmmvb._formula.parser import parse

NAMES = st.sampled_from(["t", "s", "ar1", "by", "k", "visit day", "a|b", "x(1)"])
SPACES = st.sampled_from(["", " ", "  "])


def quoted(name):
    return name if name.isidentifier() else f"`{name}`"


def terms(formula):
    return {":".join(v.name for v in product) for product in formula.fixed.terms.values()}


@given(
    st.lists(NAMES, min_size=3, max_size=3, unique=True), SPACES, st.sampled_from(["0 +", "-1 +"])
)
def test_a_series_takes_its_columns_from_the_dot(names, space, zero):
    time, group, other = names
    inside, columns = f"{space}{quoted(time)}{space}|{space}{quoted(group)}{space})", ["y", *names]
    latent = parse(f"y ~ . + ar1{space}({zero}{inside}", columns)
    errors = parse("y ~ .", columns, residual=f"{space}us{space}({inside}")
    assert latent.serial.latent and not errors.serial.latent
    for found in latent, errors:
        assert (found.serial.time.column, found.serial.groups[0].column) == (time, group)
        assert terms(found) == {other}


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True), SPACES, st.permutations([0, 1]))
def test_a_smooth_is_a_line_and_a_curve(names, space, order):
    x, f = names
    given = [f"by{space}={space}{quoted(f)}", f"k{space}={space}5"]
    arguments = f",{space}".join([quoted(x), *(given[j] for j in order)])
    found = parse(f"y ~ s{space}({space}{arguments})", ["y", *names])
    assert terms(found) == {f, f"{x}:{f}", f"s({x}, k=5):{f}"}


@given(st.lists(st.sampled_from([*"()|+,=0ts ", "s(", "ar1(", "by=", "k=", "g"]), max_size=8))
def test_anything_else_is_a_value_error(pieces):
    for text, residual in [(f"y ~ s({''.join(pieces)}", None), ("y ~ t", f"ar1({''.join(pieces)}")]:
        try:
            found = parse(text, ["y", "t", "g"], residual=residual)
        except ValueError:
            continue
        assert found.serial or any("s(" in name for name in terms(found))


@pytest.mark.parametrize(
    ("added", "residual", "message"),
    [
        (" + ar1(t | g)", None, r"Write ar1\(0 \+ t \| g\).*residual='ar1\(t \| g\)'"),
        (" + us(t | g)", None, r"pass residual='us\(t \| g\)'"),
        (" + ar1(0 + t | g) + ar1(0 + t | h)", None, "only one latent process"),
        (" + ar1(0 + t | g)", "cs(t | g)", "choose one of the two"),
        ("", "ar1(0 + t | g)", "without the 0"),
        ("", "ar1(t + x1 | g)", "one time and one grouping factor"),
        ("", "ar1(t | top/g)", "one time and one grouping factor"),
        ("", "toep(t | g)", "residual must be 'ar1"),
    ],
)
def test_a_wrong_spelling_shows_the_right_one(added, residual, message):
    with pytest.raises(ValueError, match=message):
        build(panel(), residual, added)


def test_a_function_of_the_users_keeps_its_name():
    def s(x):
        return x**2

    data = panel()
    assert np.allclose(model(data, "y ~ s(x1) + (1 | g)", "gaussian").exog[:, 1], s(data.x1))


@pytest.mark.parametrize(
    ("residual", "added", "built", "settings", "names"),
    [
        ("ar1(t | g)", "", {"family": "student"}, {}, "residual=.*gaussian. The latent process"),
        ("ar1(t | g)", "", {"var_weights": np.arange(1, 69)}, {}, "residual=.*var_weights"),
        ("cs(t | g)", "", {}, {"method": "paper"}, "paper.*residual="),
        (None, "+ ar1(0 + t | g)", {"priors": Priors(wishart_df=3)}, {}, "ar1.*Wishart"),
        (
            None,
            "+ ar1(0 + t | g)",
            {},
            {"updaters": [updaters.QuadratureEffects()]},
            "ar1.*effects",
        ),
        (None, "+ s(e) + (1 | g)", {"select": "columns"}, {}, r"s\(x\).*columns"),
    ],
)
def test_options_that_do_not_combine_are_named(residual, added, built, settings, names):
    with pytest.raises(ValueError, match=names):
        build(panel(), residual, added, **built).fit(**settings)
