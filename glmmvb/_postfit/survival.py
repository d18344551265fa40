"""What is computed from a fit to times: survival curves, and the test of proportional hazards."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.values import classify
from .._display.drawing import canvas
from .._display.summary import labelled
from .._fit.dependence import Baseline
from .._fit.parameterization import parameterized
from .._refits.own_prior import working_with_candidates
from .._specification.fields import new_strata
from .._util import Array, within_memory
from .._vcov.efficient_scores import Test, proportional_hazards_tests
from .._vcov.rubin import pool_chi_squareds
from .._warnings import warn
from ..families import Family
from ..families._base import is_survival, unknown_fields
from .fit import Fit
from .prediction.methods import read_rows
from .prediction.new_groups import predictor_of
from .prediction.predictor import Outcome

# --------------------------------------------------------------------------------------------------
# Survival curves: the chance that a row has had no event by each time.

_POINTS = 200  # of a smooth curve, and the most of a step function
_NAMED, _DRAWN = 12, 500  # curves that a legend can tell apart, and that a plot can hold


def survival_curves(
    fit: Fit,
    data: Any,
    times: Any,
    effects: str,
    groups: Any,
    exog_re: Any,
    offset: Any,
    fields: Any,
) -> pd.DataFrame:
    """Return a row for each row of `data`, and a column for each time."""
    family = fit.density.family
    if not is_survival(family):
        raise ValueError(
            f"Survival curves need the cox, weibull or lognormal family, not {family.name}."
        )
    rows = read_rows(fit, data, effects, groups, exog_re, {"offset": offset}, fields)
    predictor = predictor_of(fit, rows, effects)
    baseline = fit.estimates.baseline
    is_chosen = times is not None
    times = _read_times(times, fit) if is_chosen else _usual_times(fit)
    if baseline is None:
        for name in unknown_fields(predictor.family):
            raise ValueError(f"A survival curve needs the rows' field {name!r}.")
        at_time = _parametric(fit.density.dispersion)
    else:
        strata = (
            fit.response.get("strata", np.zeros(len(rows.index), dtype=int))
            if data is None
            else new_strata(fit.labels, data, rows.index, fields)
        )
        if is_chosen:
            _warn_beyond(baseline, strata, times)
        at_time = _from_baseline(baseline, strata, times)
    with np.errstate(over="ignore"):
        curves = [predictor.prediction(at_time(time)) for time in times]
    return pd.DataFrame(np.clip(curves, 0, 1).T, rows.index, pd.Index(times, name="time"))


def _read_times(times: Any, fit: Fit) -> Array:
    if not (np.ndim(times) < 2 and np.size(times)):
        raise ValueError(f"times must be one or more numbers, not {times!r}.")
    given = pd.Series(times if np.ndim(times) else [times])
    if given.dtype.kind not in "iu":  # which stay whole in the result's labels
        given = pd.Series(
            classify("times", given, False, durations=bool(fit.labels.unit)).data[:, 0]
        )
    least = _first_time(fit)
    if not (given >= least).all():
        raise ValueError(f"times must be one or more numbers of at least {least:g}, not {times!r}.")
    return given.to_numpy()


def _first_time(fit: Fit) -> float:
    """It is 0, unless a Cox model had events before that."""
    baseline = fit.estimates.baseline
    return 0.0 if baseline is None else min(0.0, float(baseline.times.min()))


def _usual_times(fit: Fit) -> Array:
    """Return times from 0 to the end of the follow-up; for a Cox model, to the last event."""
    baseline = fit.estimates.baseline
    if baseline is None:
        return np.linspace(0, fit.response["y"].max(), _POINTS)
    times = np.unique(np.append(_first_time(fit), baseline.times))
    return times[np.unique(np.linspace(0, len(times) - 1, _POINTS).round().astype(int))]


def _parametric(dispersion: float) -> Callable[[float], Outcome]:
    def at_time(time: float) -> Outcome:
        def outcome(family: Family, eta: Array) -> Array:
            ones = np.ones(len(eta))
            return 1 - family.cdf(time * ones, family.mean(eta), ones, dispersion)[0]

        return outcome

    return at_time


def _from_baseline(baseline: Baseline, strata: Array, times: Array) -> Callable[[float], Outcome]:
    present, place = np.unique(strata, return_inverse=True)
    logs = np.array([baseline.log_cumulative(stratum, times) for stratum in present])
    logs = logs.reshape(len(present), len(times))
    logs[present < 0] = np.nan
    by_time = dict(zip(times, logs.T))
    return lambda time: lambda family, eta: np.exp(-np.exp(eta + by_time[time][place]))


def _warn_beyond(baseline: Baseline, strata: Array, times: Array) -> None:
    last = baseline.last[strata[strata >= 0]].min(initial=np.inf)
    if times.max() > last + baseline.tolerance:
        warn(
            f"As far as the fit knows, the follow-up{' of a stratum' * (len(baseline.last) > 1)} "
            f"ends at {last:g}. A Cox model says nothing of later times, and its curve stays level."
        )


def plot_curves(curves: pd.DataFrame, is_step: bool, ax: Any) -> Any:
    """Draw each row's curve."""
    if len(curves) > _DRAWN:
        raise ValueError(
            f"A plot holds up to {_DRAWN} curves, not {len(curves):,}: pass some rows."
        )
    ax = canvas(ax)
    curves = curves.sort_index(axis=1)
    style = "steps-post" if is_step else "default"
    lines = ax.plot(curves.columns.to_numpy(), curves.to_numpy().T, drawstyle=style)
    if 1 < len(curves) <= _NAMED:
        ax.legend(lines, [str(label).replace("$", r"\$") for label in curves.index])
    ax.set(xlabel="Time", ylabel="Probability of no event", ylim=(0, 1.02))
    return ax.figure


# --------------------------------------------------------------------------------------------------
# The methods of a fit to survival times.


class Survival:
    """Survival curves, and the check of a Cox model."""

    _fit: Fit

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        *,
        effects: str = "conditional",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        fields: Any = None,
    ) -> pd.DataFrame:
        """Predict the probability of no event by each time, for covariates that stay as they are.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            As ``exog`` in `predict`. With strata, each row needs its own.
        times : float or array_like, optional
            By default, up to 200 over the follow-up.
        effects : {"conditional", "zero", "marginal"}
            As in `predict`. By default the curve is that within the row's own groups, and for a
            new group the mean of the curves over the fitted groups.
        groups, exog_re, offset, fields : optional
            As in `predict`. Strata that came as an array are ``fields={"strata": ...}``.

        Returns
        -------
        DataFrame
            A row for each row of `data`, and a column for each time.

        Warns
        -----
        ValueWarning
            If a time lies beyond the follow-up of a Cox model.
        """
        return survival_curves(self._fit, data, times, effects, groups, exog_re, offset, fields)

    def plot_survival(
        self, data: Any = None, times: Any = None, ax: Any = None, **options: Any
    ) -> Any:
        """Plot the curves of `predict_survival`, labelled by the index of `data`.

        Parameters
        ----------
        data, times, **options
            As in `predict_survival`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        is_step = self._fit.estimates.baseline is not None
        return plot_curves(self.predict_survival(data, times, **options), is_step, ax)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test whether the effect of each kept term of a Cox model changes with time.

        It is the score test of R's ``cox.zph`` on its default scale of time, for the hazards
        within groups. It trusts the model's variance. The statistics of imputations are pooled.

        Returns
        -------
        DataFrame
            The columns statistic, df and pvalue. The last row, GLOBAL, tests all terms together.
        """
        fit = self._fit
        if fit.estimates.baseline is None:
            family = fit.options.family.name
            raise ValueError(
                f"The test of proportional hazards needs the cox family, not {family}."
            )
        table, *others = tables = [_hazards_tests(table) for table in fit.tables]
        if others:
            statistics = np.array([tests["statistic"] for tests in tables])
            table["statistic"], table["pvalue"] = pool_chi_squareds(statistics, table["df"])
        return labelled(table, fit.after_selection)


def _hazards_tests(fit: Fit) -> pd.DataFrame:
    with within_memory("The test"), np.errstate(all="ignore"):
        model = parameterized(fit.design, fit.options)
        inner = model.to_internal(fit.estimates)
        working = working_with_candidates(model.design, model.options, inner)
        tests = proportional_hazards_tests(model.design, working, inner.support)
    return pd.DataFrame([t for _, t in tests], [name for name, _ in tests], Test._fields)
