"""What a fit has found of its serial correlation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._design.design import Series
from .._util import Array
from .._vcov.covariance import error_root
from ..updaters import State


class SerialEstimates(NamedTuple):
    """All that the summary and a prediction need of it once the rows are removed."""

    series: Series  # with the times of the process's levels, and none for correlated errors
    groups: Array  # of those levels
    values: dict[str, float]  # as `SerialModel.named` gives them
    errors: Array  # their standard errors, by the delta method; NaN if they are undetermined

    def precision_at(self, times: Array) -> Array:
        """For "us", return the scale over the variance of each visit; 1 where that is not known."""
        variances = np.array([self.values[f"var({visit})"] for visit in self.series.visits])
        relative = variances.mean() / variances
        return np.where(np.isnan(times), 1.0, relative[np.nan_to_num(times).astype(int)])


def serial_estimates(state: State) -> SerialEstimates | None:
    """Return them, given a state whose q(b) has the marginal likelihood."""
    problem, series, model = (
        state.problem,
        state.problem.structure.series,
        state.problem.structure.serial,
    )
    if series is None or model is None:
        return None

    def named(nuisance: Array) -> dict[str, float]:
        point = problem.moved(state.point, nuisance)
        return model.named(point.serial, point.density.dispersion)

    root, undetermined = error_root(state)
    jacobian = optimize.approx_fprime(state.nuisance, lambda at: list(named(at).values()))
    errors = np.linalg.norm(np.atleast_2d(jacobian) @ root[len(state.active) :], axis=1)
    if undetermined[problem.root_count : problem.precision_count].any():
        errors[:] = np.nan
    kept = slice(None if series.latent else 0)
    times, groups = model.times[kept].copy(), model.groups[kept].copy()
    return SerialEstimates(replace(series, times=times), groups, named(state.nuisance), errors)
