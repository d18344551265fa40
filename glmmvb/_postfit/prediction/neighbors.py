"""Let new rows borrow from their neighbors in time: the best linear unbiased prediction.

A new error is w'e plus independent noise, where e holds the errors of the fitted rows. So the new
row is an ordinary one with the columns x - X'w and z - Z'w, and the offset w'y. A latent process
at a new time is the same kind of sum over its fitted levels.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._design.design import Design
from ..._fit.estimates import Estimates
from ..._random.correlation.autoregressive import Autoregressive
from ..._random.correlation.base import Kriging
from ..._random.correlation.serial import serial_model, units_of
from ..._specification.new_rows import NewRows
from ..._util import Array
from ..._warnings import warn


def with_neighbors(rows: NewRows, estimates: Estimates, design: Design | None) -> NewRows:
    """Return the rows with what the fitted ones say of them. `design` is None if it was removed."""
    if (serial := estimates.serial) is None:
        return rows
    series = serial.series
    groups = rows.codes[series.factor] if rows.codes else np.full(len(rows.index), -1)
    if rows.times is None and (groups >= 0).any():
        raise ValueError(
            f"A prediction for a known group needs the time of {series.name}. Add that column, or "
            "pass effects='zero'."
        )
    times = np.full(len(groups), np.nan) if rows.times is None else rows.times
    rows = replace(rows, missing=rows.missing | (np.isnan(times) & (groups >= 0)))
    if series.kind == "us":
        rows.fields = {"var_weights": serial.precision_at(times)}
    if not (groups >= 0).any():
        return rows
    groups, times = np.where(rows.missing, -1, groups), np.nan_to_num(times)
    if not len(serial.groups) if series.latent else design is None:
        warn(
            f"remove_data has removed the {'process' if series.latent else 'residuals'} of "
            f"{series.name}, so this prediction does not use its neighbors."
        )
        return rows
    if series.latent:
        process = Autoregressive(serial.groups, series.times, series.slack)
        kriging = process.kriging(estimates.posterior.precision.serial, groups, times)
        return _with_process(rows, estimates, kriging)
    assert design is not None
    return _with_residuals(rows, estimates, design, groups, times)


def _with_process(rows: NewRows, estimates: Estimates, kriging: Kriging) -> NewRows:
    """What the neighbors leave of the process is the effect of a new level, with less variance."""
    before = sum(mean.size for mean in estimates.posterior.effects.mean[:-1])
    borrowed = sparse.hstack([sparse.csr_array((len(rows.index), before)), kriging.weights])
    exog_re = [*rows.exog_re[:-1], np.sqrt(kriging.variance)[:, None]]
    return replace(rows, exog_re=exog_re, borrowed=sparse.csr_array(borrowed))


def _with_residuals(
    rows: NewRows, estimates: Estimates, design: Design, groups: Array, times: Array
) -> NewRows:
    assert design.series is not None
    fitted = units_of(design.series, design.groupings)
    # At a fitted time the sum would be that row's own response. It gets its fitted value.
    groups = np.where(np.isin(groups + 1j * times, fitted[0] + 1j * fitted[1]), -1, groups)
    model = serial_model(design.series, *fitted)
    weights, variance = model.kriging(estimates.posterior.precision.serial, groups, times)
    exog = rows.exog.copy()
    exog[:, estimates.support] -= weights @ design.exog[:, estimates.support]
    offset = rows.offset + weights @ (design.y - design.offset)
    size = 1 / np.maximum(variance, 1e-300)  # a negative ρ of cs may leave a new row none
    fields = {"var_weights": np.where(groups < 0, rows.fields.get("var_weights", size), size)}
    borrowed = -weights @ _effects_design(design, estimates)
    return replace(rows, exog=exog, offset=offset, fields=fields, borrowed=borrowed)


def _effects_design(design: Design, estimates: Estimates) -> Any:
    """Return Z of the fitted rows as a sparse matrix."""
    blocks, n = [], len(design.y)
    for grouping, mean in zip(design.groupings, estimates.posterior.effects.mean):
        u = mean.shape[1]
        places = (grouping.codes[:, None] * u + np.arange(u)).ravel()
        parts = grouping.exog.ravel(), places, np.arange(n + 1) * u
        blocks.append(sparse.csr_array(parts, (n, mean.size)))
    return sparse.hstack(blocks, format="csr")
