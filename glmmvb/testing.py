"""The tests that every family must pass, for use on a family of your own.

Subclass `FamilyChecks` in a file that pytest collects, and set its ``family``.
"""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any
from unittest import SkipTest

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

from ._model import BayesAdaptiveLassoGLMM
from ._util import Array
from .families import Family
from .families._base import is_survival, traits, with_fields
from .families._density import Density, observations
from .families._parameter import admits

__all__ = ["FamilyChecks"]

_Z = 4.5  # standard errors by which an estimate may be off: once in 150,000 by chance
_DRAWS = 20_000
_STEP = 1e-4  # of the finite differences, as a share of the effect
_FEW = 50  # responses that tell two densities apart
_OTHER_UNIT = 1000.0
_GRID = np.linspace(-8, 8, 1601)  # for integrals over a standard normal, by brute force


@contextmanager
def _only_convergence_counts() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        yield


def _assert_mean_is_zero(values: Array, name: str) -> None:
    assert abs(values.mean()) <= _Z * values.std() / np.sqrt(len(values)), name


def _has_units(density: Density, y: Array, eta: Array) -> bool:
    """Say whether c y has a density of the same family as y, so that no test should depend on c.

    The predictor may be shifted by log c or scaled by c or 1 / c, and each parameter scaled by a
    whole power of c. The two log-densities then differ by the same amount at every predictor.
    """
    y = y[:_FEW]
    etas = np.array([eta[:_FEW], 1.5 * eta[:_FEW] + 0.1])
    c = 0.5
    try:
        density.family.check(y / _OTHER_UNIT)
    except ValueError:
        return False
    original = np.diff(density.log_density(y, etas)[0], axis=0)
    names = list(density.declared)
    for first, *powers in product(range(-2, 3), repeat=1 + len(names)):
        values = {name: density.values[name] * c**power for name, power in zip(names, powers)}
        if all(admits(density.declared[name], value) for name, value in values.items()):
            dispersion = density.dispersion * c ** (first * density.family.has_dispersion)
            scaled = Density(density.family, dispersion, values)
            for moved in (etas * c, etas / c, etas + np.log(c)):
                if np.allclose(np.diff(scaled.log_density(c * y, moved)[0], axis=0), original):
                    return True
    return False


class FamilyChecks:
    """Checks of a family's density, and of all that a fit offers, on data drawn from it.

    A check is skipped if it needs an optional method that the family lacks; all of them need
    ``sample``. The first guesses of the family's parameters are the truth.

    Attributes
    ----------
    family : Family
    intercept, effect : float
        The level of the linear predictor, and the size of each real effect on it. One
        covariate's effect should be about 10 standard errors in 300 rows.
    dispersion : float
    trials : int
        More than 1 makes the response a pair of successes and failures.
    fields : dict
        A number for each `families.Field` that the checks should use, such as ``{"lower": 0}``.
    """

    family: Family
    intercept = 0.0
    effect = 0.8
    dispersion = 1.0
    trials = 1
    fields: Mapping[str, float] = {}

    @property
    def _family(self) -> Family:
        return with_fields(self.family, self.fields)

    def _needs(self, method: str) -> None:
        if getattr(type(self.family), method) is getattr(Family, method):
            raise SkipTest(f"{type(self.family).__name__} has no {method}() method.")

    def _draw(self, rng: np.random.Generator, eta: Array) -> Array:
        self._needs("sample")
        trials = np.full(len(eta), float(self.trials))
        return self._family.sample(rng, self._family.mean(eta), trials, self.dispersion)

    def _data(self, groups: int = 60, rows: int = 5, more: float = 0.0) -> pd.DataFrame:
        """x1 and x2 have effects. `more` scales a slope of x1 in g, and a crossed factor h."""
        rng = np.random.default_rng(0)
        g = np.arange(groups * rows) // rows
        x = rng.standard_normal((6, len(g)))
        h = rng.integers(20, size=len(g))
        # Normal quantiles in a random order have just the variance that is looked for.
        level, slope, other = (
            rng.permutation(stats.norm.ppf((np.arange(m) + 0.5) / m)) for m in (groups, groups, 20)
        )
        eta = x[0] - x[1] + level[g] + more * (slope[g] * x[0] + other[h])
        y = self._draw(rng, self.intercept + self.effect * eta)
        data = pd.DataFrame({f"x{j + 1}": column for j, column in enumerate(x)}).assign(g=g, h=h)
        if self.trials > 1:
            return data.assign(y=np.round(y * self.trials), rest=np.round((1 - y) * self.trials))
        return data.assign(y=y)

    def _fit(self, data: pd.DataFrame, terms: str = "", **settings: Any) -> Any:
        terms = terms or "x1 + x2 + x3 + x4 + x5 + x6 + (1 | g)"
        formula = f"y{' + rest' * (self.trials > 1)} ~ {terms}"
        choose = "select_random"
        build = {"family": self.family, choose: settings.pop(choose, False)}
        build |= {"fields": self.fields}
        with _only_convergence_counts():
            return BayesAdaptiveLassoGLMM.from_formula(formula, data, **build).fit(**settings)

    def _default_fit(self) -> Any:
        return self._fit(self._data())

    def _sample(self) -> tuple[Family, Array, Array]:
        """Return the family as a fit sees it, and many responses at one predictor."""
        eta = np.full(_DRAWS, self.intercept + self.effect / 2)
        y = self._draw(np.random.default_rng(0), eta)
        trials = np.full(_DRAWS, float(self.trials))
        observed = observations(self.family, {"y": y, "trials": trials})
        return Density(self._family).on(observed)[0], y, eta

    def test_the_derivatives_are_those_of_the_density(self) -> None:
        (family, y, eta) = self._sample()
        step = _STEP * self.effect
        eta = eta + self.effect * np.linspace(-4, 4, len(y))
        here, up, down = (family.log_density(y, eta + s, self.dispersion) for s in (0, step, -step))
        for order in (1, 2):
            gradients = (up[order - 1] - down[order - 1]) / (2 * step)
            assert_allclose(here[order], gradients, rtol=1e-4, atol=1e-5 / self.effect**order)

    def test_the_draws_follow_the_density_and_its_mean(self) -> None:
        family, y, eta = self._sample()
        _, first, second = (self.trials * x for x in family.log_density(y, eta, self.dispersion))
        _assert_mean_is_zero(first, "score")
        _assert_mean_is_zero(first**2 + second, "information")
        _assert_mean_is_zero(y - family.mean(eta), "mean")

    def test_the_variance_and_the_pearson_residuals(self) -> None:
        self._needs("variance")
        if is_survival(self.family):
            raise SkipTest("Censored times have no Pearson residuals.")
        family, y, eta = self._sample()
        mean = family.mean(eta)
        results = self._default_fit()
        spread = self.trials * (y - mean) ** 2 - family.variance(mean, self.dispersion)
        _assert_mean_is_zero(spread, "variance")
        assert 0.5 < np.mean(results.resid_pearson**2) / results.scale < 1.3

    def test_the_saturated_density_and_the_deviance_residuals(self) -> None:
        self._needs("saturated")
        (family, y, eta) = self._sample()
        results = self._default_fit()
        eta = eta + self.effect * np.linspace(-4, 4, len(y))
        value = family.log_density(y, eta, self.dispersion)[0]
        assert (family.saturated(y, self.dispersion) >= value - 1e-9).all()
        is_censored = is_survival(family) or self.fields  # the sign is then that of the score
        assert is_censored or (results.resid_deviance * results.resid_response >= 0).all()

    def test_the_draws_follow_the_cdf(self) -> None:
        self._needs("cdf")
        family, y, eta = self._sample()
        some = slice(_DRAWS // 10)
        trials = np.full(len(y), float(self.trials))
        ends = family.cdf(y[some], family.mean(eta)[some], trials[some], self.dispersion)
        uniform = ends[0] + (ends[1] - ends[0]) * np.random.default_rng(1).random(len(ends[0]))
        assert stats.kstest(uniform, "uniform").pvalue > 2 * stats.norm.sf(_Z)

    def test_the_selection_does_not_depend_on_the_unit_of_the_response(self) -> None:
        data = self._data()
        if not _has_units(Density(self._family, self.dispersion), *self._sample()[1:]):
            raise SkipTest("A response in other units is not of this family.")
        advice = "The selection depends on the unit of the response. Define predictor_unit()."
        columns = ["statistic", "threshold"]
        expected = self._default_fit()
        for factor in (1 / _OTHER_UNIT, _OTHER_UNIT):
            results = self._fit(data.assign(y=data.y * factor))
            assert results.selected == expected.selected, advice
            figures = results.evidence[columns], expected.evidence[columns]
            assert_allclose(*figures, rtol=0.02, atol=0.02, err_msg=advice)

    def test_the_posterior_is_exact_with_outliers_and_a_group_at_the_bottom(self) -> None:
        data = self._data(groups=40)
        columns = [name for name in ("y", "rest") if name in data]
        order = np.argsort(data.y.to_numpy())
        data.loc[data.g == 0, columns] = data[columns].to_numpy()[order[0]]
        data.loc[[7, 12], columns] = data[columns].to_numpy()[order[-1]]
        results = self._fit(data, "x1 + x2 + (1 | g)", penalized=False, reml=False)
        fitted = results.posterior.dispersion
        trials = np.full((len(data), 1), float(self.trials))
        y = results.model.endog[:, None]
        deviation = np.sqrt(results.cov_re.iloc[0, 0])
        family = Density(results.model.family, fitted.value, fitted.parameters).family
        family = Density(family).on(observations(family, {"y": y, "trials": trials}))[0]
        eta = (results.model.exog @ results.params.to_numpy())[:, None] + deviation * _GRID
        rows = trials * family.log_density(y, eta, fitted.value)[0]
        rows = rows + family.log_constant(y, trials)
        logs = pd.DataFrame(rows).groupby(data.g).sum().to_numpy() + stats.norm.logpdf(_GRID)
        exact = (special.logsumexp(logs, axis=1) + np.log(_GRID[1] - _GRID[0])).sum()
        assert_allclose(results.llf, exact, atol=0.01)
        means = deviation * special.softmax(logs, axis=1) @ _GRID
        assert_allclose(results.random_terms["g"].mean.iloc[:, 0], means, atol=0.01 * deviation)

    def test_the_true_terms_are_selected_and_estimated(self) -> None:
        data = self._data()
        for robust in (False, True):
            results = self._fit(data, robust=robust)
            assert results.selected == ["x1", "x2"]
        with _only_convergence_counts():
            refit = results.refit()
            debiased = results.debias(["x1", "x3"]).summary_frame()
            clustered = results.refit(cov_type="cluster")
        errors = (refit.params[["x1", "x2"]] - [self.effect, -self.effect]) / refit.bse["x1"]
        assert errors.abs().max() < _Z
        assert ((debiased["coef"] - [self.effect, 0]) / debiased["std_err"]).abs().max() < _Z
        assert_allclose(clustered.bse["x1"], refit.bse["x1"], rtol=0.4)
        summary = str(results.summary()).lower()
        assert all(name.lower() in summary for name in results.family_params.index)

    def test_slopes_and_crossed_factors(self) -> None:
        data = self._data(groups=30, rows=20, more=0.7)
        terms = "x1 + x2 + x3 + (1 + x1 + x3 || g) + (1 | h)"
        results = self._fit(data, terms, select_random=True)
        assert results.selected == ["x1", "x2"] and results.selected_random["g"] == ["x1"]
        variances = np.concatenate([np.diag(term.cov) for term in results.random_terms.values()])
        assert_allclose(np.sqrt(variances) / self.effect, [1, 0.7, 0.7], atol=0.3)

    def test_predictions_residuals_and_simulation(self) -> None:
        data = self._data()
        results = self._fit(data)
        y = data.y / self.trials
        predicted, marginal = (
            results.predict(data, effects=e) for e in ("conditional", "marginal")
        )
        if traits(self.family).ordered:
            assert_allclose(predicted.sum(axis=1), 1)
            predicted, marginal = (
                table @ table.columns.to_numpy() for table in (predicted, marginal)
            )
        assert_allclose(predicted, results.fittedvalues)
        table = results.get_prediction(data).summary_frame()
        assert table["mean"].between(table["mean_ci_lower"], table["mean_ci_upper"]).all()
        assert (table["mean_se"] > 0).all()
        assert_allclose(results.resid_response, y - predicted, atol=1e-9)
        means = results.simulate(50, seed=0).mean() / self.trials
        assert abs(means.mean() - marginal.mean()) < _Z * means.std() / np.sqrt(len(means))

    def test_the_average_the_bootstrap_and_saving(self) -> None:
        data = self._data()
        results = self._fit(data)
        with _only_convergence_counts():
            average = results.average(draws=160)
            boot = results.bootstrap(4, seed=0)
        assert (
            average.inclusion[["x1", "x2"]].min() > 0.95 and average.inclusion["x3":].mean() < 0.5
        )
        assert_allclose(average.params, results.params, atol=3 * results.bse.max())
        assert boot.selection_frequency[["x1", "x2"]].tolist() == [1, 1]
        assert set(results.family_params.index) < set(boot.variances)
        for original in (results, average):
            predicted = original.predict(data)
            summary = str(original.summary())
            file = io.BytesIO()
            original.save(file, remove_data=True)
            loaded = results.load(io.BytesIO(file.getvalue()))
            assert loaded.predict(data).equals(predicted) and str(loaded.summary()) == summary
