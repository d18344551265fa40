"""Survival curves: the chance that a row has had no event by each time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._data.values import classify
from ..._display.drawing import canvas
from ..._fit.baseline import Baseline
from ..._specification.new_fields import new_strata
from ..._util import Array
from ..._warnings import warn
from ...families import Family
from ...families._field import is_survival, unknown_fields
from ..fit import Fit
from ..prediction.methods import read_rows
from ..prediction.new_groups import predictor_of
from ..prediction.predictor import Outcome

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
    if not is_survival(family := fit.density.family):
        raise ValueError(
            f"Survival curves need the cox, weibull or lognormal family, not {family.name}."
        )
    rows = read_rows(fit, data, effects, groups, exog_re, {"offset": offset}, fields)
    predictor, baseline = predictor_of(fit, rows, effects), fit.estimates.baseline
    times = _read_times(times, fit) if (is_chosen := times is not None) else _usual_times(fit)
    if baseline is None:
        for name in unknown_fields(predictor.family):
            raise ValueError(f"A survival curve needs the rows' field {name!r}.")
        at_time = _parametric(fit.density.dispersion)
    else:
        strata = (
            fit.design.fields.get("strata", np.zeros(len(rows.index), dtype=int))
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
    if not (given >= (least := _first_time(fit))).all():
        raise ValueError(f"times must be one or more numbers of at least {least:g}, not {times!r}.")
    return given.to_numpy()


def _first_time(fit: Fit) -> float:
    """It is 0, unless a Cox model had events before that."""
    baseline = fit.estimates.baseline
    return 0.0 if baseline is None else min(0.0, float(baseline.times.min()))


def _usual_times(fit: Fit) -> Array:
    """Return times from 0 to the end of the follow-up; for a Cox model, to the last event."""
    if (baseline := fit.estimates.baseline) is None:
        return np.linspace(0, fit.design.y.max(), _POINTS)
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
    ax, curves = canvas(ax), curves.sort_index(axis=1)
    style = "steps-post" if is_step else "default"
    lines = ax.plot(curves.columns.to_numpy(), curves.to_numpy().T, drawstyle=style)
    if 1 < len(curves) <= _NAMED:
        ax.legend(lines, [str(label).replace("$", r"\$") for label in curves.index])
    ax.set(xlabel="Time", ylabel="Probability of no event", ylim=(0, 1.02))
    return ax.figure
