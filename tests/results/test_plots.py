"""What the plots draw."""

import numpy as np
import pytest
from helpers import fit, misfit_ignored, model
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from glmmvb import Priors, datasets


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def bars(ax):
    """The two ends of each interval, and its row."""
    segments = np.array(ax.collections[0].get_segments())
    return segments[:, :, 0], segments[:, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["coefficients", "shrinkage", "random_effects", "convergence", "residuals"]
)
@pytest.mark.parametrize("formula", ["y ~ . + (1 | group)", "y ~ x3 + (1 | group) + (1 | f)"])
def test_plots(frame, name, formula):
    plot = getattr(fit(frame.rename(columns={"x1": "$ per $^"}), formula), f"plot_{name}")
    figure, ax = pyplot.subplots()
    assert plot(ax=ax) is figure and ax.get_xlabel() and ax.lines
    plot().canvas.draw()


def test_the_coefficient_plot_shows_the_estimates(frame):
    results = fit(frame)
    (ax,) = results.plot_coefficients().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == results.selected
    assert_allclose(ax.lines[-1].get_xdata(), results.tidy()["coef"][results.selected])


def test_the_coefficient_plot_shows_the_intervals(frame):
    results = fit(frame)
    (ax,) = results.plot_coefficients(alpha=0.2).axes
    assert_allclose(bars(ax)[0], results.conf_int(0.2).loc[results.selected])
    assert_allclose(bars(ax)[1], ax.get_yticks())
    assert "80%" in ax.get_xlabel() and ax.get_title() == "4 of 5 columns kept"


def test_the_shrinkage_plot_sets_each_term_against_its_threshold(frame):
    results = fit(frame)
    (ax,) = results.plot_shrinkage().axes
    values = results.evidence.eval("statistic / threshold")
    for line, label, names in zip(ax.lines, ["kept (3)", "dropped (1)"], ["f x1 x2", "x3"]):
        shown = [row_names(ax)[row] for row in line.get_ydata()]
        assert line.get_label() == label and sorted(shown) == names.split()
        assert_allclose(line.get_xdata(), values[shown])
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]
    plain = fit(frame, priors=Priors(shrinkage=10.0))  # the lasso has no threshold
    (ax,) = plain.plot_shrinkage().axes
    assert ax.lines[0].get_xdata()[0] == plain.shrinkage.iloc[1:].min()


def test_the_caterpillar_plot_shows_the_chosen_effect_in_order():
    data = datasets.simulate([0.5], n_groups=20, group_size=10, seed=0)
    data["y"] += data.x1 * np.sin(data.group)
    results = fit(data, "y ~ x1 + (1 + x1 | group)", "gaussian")
    (ax,) = results.plot_random_effects(effect="x1", alpha=0.1).axes
    term = results.random_terms["group"]
    order = term.mean["x1"].sort_values(ascending=False).index
    assert row_names(ax) == [str(level) for level in order]
    assert_allclose(ax.lines[-1].get_xdata(), term.mean["x1"][order])
    expected = stats.norm.interval(0.9, term.mean["x1"][order], term.sd["x1"][order])
    assert_allclose(bars(ax)[0].T, expected)


def test_the_convergence_plot_shows_the_objective_and_marks_a_reentry(frame):
    results = model(frame).fit(start_params=np.zeros(6))
    (ax,), history = results.plot_convergence().axes, results.history
    path, marks = ax.lines
    assert_allclose(path.get_xdata(), history.index)
    assert_allclose(path.get_ydata(), history["objective"] - history["objective"].iloc[-1])
    assert_allclose(marks.get_xdata(), history.index[history["reentry"]])
    assert ax.get_title() == f"Converged after {results.n_iter} iterations"


@misfit_ignored
def test_the_residual_plot_follows_the_diagonal_only_if_the_family_holds():
    data = datasets.simulate(
        [0.5], n_groups=200, family="negativebinomial", intercept=2, dispersion=0.5, seed=0
    )
    slopes = []
    for family in ("negativebinomial", "poisson"):
        (ax,) = fit(data, "y ~ x1 + (1 | group)", family).plot_residuals().axes
        expected, found = ax.lines[-1].get_data()
        assert_allclose(stats.norm.cdf(expected), (np.arange(1000) + 0.5) / 1000)
        assert (np.diff(found) >= 0).all()
        slopes.append(np.polyfit(expected, found, 1)[0])
    assert slopes[0] == pytest.approx(1, abs=0.05) and slopes[1] > 1.5


def test_the_bootstrap_plot_shows_the_frequencies(frame):
    boot = fit(frame).bootstrap(10, seed=0)
    (ax,) = boot.plot().axes
    shown = {row_names(ax)[round(bar.get_center()[1])]: bar for bar in ax.patches}
    assert {name: bar.get_width() for name, bar in shown.items()} == dict(boot.selection_frequency)
    assert shown["x1"].get_facecolor() == shown["f"].get_facecolor() != shown["x3"].get_facecolor()
