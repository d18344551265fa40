"""The table of what does not combine, and what an updater declares that it handles."""

from pathlib import Path

import numpy as np
import pytest
from helpers import model
from numpy.testing import assert_allclose

from glmmvb import datasets, updaters
from glmmvb._conflicts import CONFLICTS

ROOT = Path(__file__).parents[2]
DATA = datasets.simulate([0.6, 0, 0.4], n_groups=30, group_size=5, seed=0)
DATA = DATA.assign(t=np.arange(150) % 5, y=DATA.y + np.sin(2 * DATA.x2))
PLAIN = "y ~ x1 + x2 + x3"
MODELS = {
    "reml": (f"{PLAIN} + (1 | group)", {}),
    "residual": (PLAIN, {"residual": "ar1(t | group)"}),
    "process": (f"{PLAIN} + ar1(0 + t | group)", {}),
    "smooths": ("y ~ x1 + s(x2, k=6) + (1 | group)", {}),
    "parts": (f"{PLAIN} + (1 | group)", {"dispersion_formula": "~ x3"}),
}


def fit(feature, *passed):
    formula, keywords = MODELS[feature]
    reml = True if feature == "reml" else None
    return model(DATA, formula, "gaussian", **keywords).fit(updaters=passed, reml=reml)


def test_the_page_on_limits_lists_the_table():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf8")
    table = page.partition("## What does not combine")[2].split("\n\n")[2]
    rows = [line[2:-2].replace("`", "").split(" | ") for line in table.splitlines()[2:]]
    cells = [[cell.replace("\\|", "|") for cell in row] for row in rows]
    listed = {(feature, other) for feature, others in cells for other in others.split("; ")}
    assert listed == {(row.feature, other) for row in CONFLICTS for other in row.others}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("feature", MODELS)
def test_subclasses_of_the_defaults_give_the_default_fit(feature):
    names = "ProfiledCoefficients", "GaussianEffects", "NewtonPrecision", "NewtonDispersion"
    passed = [type("Own", (getattr(updaters, name),), {})() for name in names]
    ours, theirs = fit(feature), fit(feature, *passed)
    assert_allclose(theirs.params, ours.params, atol=1e-4)
    assert theirs.reml == ours.reml and theirs.llf == pytest.approx(ours.llf, abs=1e-4)


class Wrapper(updaters.PrecisionUpdater):
    def update(self, state):
        return updaters.NewtonPrecision().update(state)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("feature", ["reml", "residual", "process"])
def test_an_updater_serves_a_feature_once_it_declares_it(feature):
    with pytest.raises(ValueError, match=f"Wrapper, .* precision that does not handle '{feature}'"):
        fit(feature, Wrapper())
    declaring = type("Declaring", (Wrapper,), {"handles": Wrapper.handles | {feature}})
    assert_allclose(fit(feature, declaring()).params, fit(feature).params, atol=1e-4)


@pytest.mark.parametrize("feature", ["reml", "residual", "parts"])
def test_a_subclass_that_leaves_the_default_step_is_refused(feature):
    class Known(updaters.NewtonDispersion):
        def update(self, state):
            return updaters.Dispersion(2.0, n_params=0)

    class Halved(updaters.ProfiledCoefficients):
        def update(self, state):
            return super().update(state) / 2

    with pytest.raises(ValueError, match="changes the result of the default one"):
        fit(feature, Halved() if feature == "parts" else Known())


def test_reml_is_refused_and_not_skipped_beside_another_q_of_the_effects():
    class Modes(updaters.GaussianEffects):
        def update(self, state):
            return updaters.ModeEffects().update(state)

    with pytest.raises(ValueError, match="reml=True does not work with an updater of the effects"):
        fit("reml", Modes())
