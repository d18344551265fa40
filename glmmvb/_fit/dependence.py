"""What a fit found of its baseline hazard, its serial correlation and its related levels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from .._design.design import Series
from .._design.risk_sets import tolerance_of
from .._integrate.baseline import BaselineProfile
from .._integrate.integral import Effects
from .._util import Array
from .._vcov.covariance import Uncertainty, error_root
from ..updaters import State

# --------------------------------------------------------------------------------------------------
# The fitted baseline hazard of a Cox model.


@dataclass(frozen=True, eq=False)
class Baseline:
    """The hazard at a linear predictor of 0. It jumps at the event times of each stratum."""

    strata: Array
    times: Array
    log_jumps: Array
    last: Array  # the end of the follow-up in each stratum
    log_expected: Array | None  # the events that each row was expected to have
    level: float = 0.0  # the intercept that stood for it in the fit

    @cached_property
    def tolerance(self) -> float:
        """The distance from an event's time that is only rounding."""
        return tolerance_of(self.times)

    def log_cumulative(self, stratum: int, times: Array) -> Array:
        """Return the logarithm of a stratum's cumulative hazard."""
        in_stratum = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        sums = np.append(-np.inf, np.logaddexp.accumulate(self.log_jumps[in_stratum]))
        return sums[np.searchsorted(self.times[in_stratum], times + self.tolerance, "right")]

    def without_rows(self) -> "Baseline":
        """Return the baseline with each follow-up ended at its last event, not a censoring."""
        last = np.full(len(self.last), min(0, self.times.min()), dtype=float)
        np.maximum.at(last, self.strata, self.times)
        return replace(self, log_expected=None, last=last)


def baseline_of(state: State, fields: dict[str, Array]) -> Baseline | None:
    """Return a Cox model's, given the `fields` of its design. It lacks the intercept still."""
    integral = state.integral
    if not isinstance(integral, BaselineProfile):
        return None
    sets = integral.hazard.sets
    stop = fields["stop"]
    strata = fields.get("strata", np.zeros(len(stop))).astype(int)
    last = np.full(strata.max() + 1, -np.inf)
    np.maximum.at(last, strata, stop)
    jumps = np.bincount(sets.time_of_jump, integral.hazard.jumps)
    expected = np.maximum(integral.curvature / state.weights, np.finfo(float).tiny)
    return Baseline(sets.strata, sets.times, np.log(jumps), last, np.log(expected))


# --------------------------------------------------------------------------------------------------
# What a fit has found of its serial correlation.


@dataclass(frozen=True, eq=False)
class SerialEstimates:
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
    """Return the estimates of any serial correlation. q(b) must give the marginal likelihood."""
    problem = state.problem
    series = state.problem.structure.series
    model = state.problem.structure.serial
    if series is None or model is None:
        return None

    def named(nuisance: Array) -> dict[str, float]:
        point = problem.moved(state.point, nuisance)
        return model.named(point.serial, point.density.dispersion)

    root, undetermined = error_root(state.working)
    jacobian = optimize.approx_fprime(state.nuisance, lambda at: list(named(at).values()))
    errors = np.linalg.norm(np.atleast_2d(jacobian) @ root[len(state.active) :], axis=1)
    if undetermined[problem.root_count : problem.precision_count].any():
        errors[:] = np.nan
    kept = slice(None if series.latent else 0)
    times = model.times[kept].copy()
    groups = model.groups[kept].copy()
    return SerialEstimates(replace(series, times=times), groups, named(state.nuisance), errors)


# --------------------------------------------------------------------------------------------------
# Predict the effects of levels that have no rows from those of their relatives.


def with_relatives(
    state: State, effects: Effects, errors: Uncertainty
) -> tuple[Effects, Uncertainty]:
    """Append those levels to q(b), which is in the user's units, and to the errors."""
    structure = state.problem.structure
    related = {f: g.relatedness for f, g in enumerate(structure.groupings) if g.relatedness}
    if not any(len(relatedness.rest) for relatedness in related.values()):
        return effects, errors
    # The spherical effects of all levels are `spread` times those that were fitted, plus noise.
    blocks = []
    noises = []
    for f, (m, u) in enumerate(structure.shapes):
        weights, rest = (related[f].weights, related[f].rest) if f in related else _none(m)
        both = sparse.vstack([sparse.identity(m), sparse.csr_array(weights)])
        blocks.append(sparse.kron(both, sparse.identity(u)))
        noises.append(np.repeat(np.append(np.zeros(m), np.sqrt(rest)), u))
    spread = sparse.csr_array(sparse.block_diag(blocks))
    root = errors.posterior
    root = root or state.integral.working_factorization().root()

    mean = list(effects.mean)
    cov = list(effects.cov)
    for f, relatedness in related.items():
        (m, u) = structure.shapes[f]
        rows = slice(*structure.starts[f : f + 2])
        dense_rows = root.dense[rows] if root.lift is None else root.lift[rows] @ root.dense
        new = (relatedness.weights @ dense_rows.reshape(m, -1)).reshape(-1, u, dense_rows.shape[1])
        spherical = new @ new.swapaxes(1, 2) + relatedness.rest[:, None, None] * np.eye(u)
        to_user = structure.covariances[f].to_user(state.precision.roots[f])
        mean[f] = np.vstack([mean[f], relatedness.weights @ mean[f]])
        cov[f] = np.vstack([cov[f], to_user @ spherical @ to_user.T])

    errors = replace(errors, effects=spread @ errors.effects)
    if errors.posterior is not None:
        thin = sparse.hstack([spread @ root.thin, sparse.diags_array(np.concatenate(noises))])
        lift = spread if root.lift is None else spread @ root.lift
        errors = replace(errors, posterior=root._replace(thin=sparse.csr_array(thin), lift=lift))
    return replace(effects, mean=tuple(mean), cov=tuple(cov)), errors


def _none(levels: int) -> tuple[Array, Array]:
    return np.zeros((0, levels)), np.zeros(0)
