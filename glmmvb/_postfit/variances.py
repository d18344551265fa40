"""Intraclass correlations, R² and profile-likelihood intervals of the variances.

A Wald interval fails for a variance, whose likelihood is skewed and often ends at zero. Here each
end is where the likelihood, maximized over all other parameters, has fallen by half a chi-squared.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._design.design import Design, main_only
from .._display.summary import LABEL, labelled
from .._fit.estimates import Estimates, restricted_factors
from .._fit.fitting import fit_design
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._io.files import pack_with_pandas
from .._numerics import backtrack, bounded_step, definite
from .._progress import counted
from .._util import Array, listing, mean_of, within_memory
from .._vcov.wald import critical_value
from .._warnings import warn
from ..families._base import fields_of, traits
from ..families._density import Density, observations
from ..updaters import Precision, State
from ..updaters._factors import point_mass
from ..updaters._newton import RADIUS
from ..updaters._updaters import SYMBOLS, Updaters, passes_on, user_defined
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# Profile-likelihood intervals for the variances.

_STEPS, _TRIES = 50, 40  # of one maximization, and to bracket one end
_SHORTEST = 2.0**-7  # of a step
_SETTLED = 1e-4  # a gain in log-likelihood
_CLOSE = 2e-3  # of the signed root of the deviance, which is in standard errors
_NUDGE, _GROWTH = 0.02, 3.0  # by which a bracket is widened: beyond the guess, and at the most
_FARTHEST = 30.0  # scales from the estimate; a likelihood that has not fallen by then never does
_ZERO = 1e-4  # of its scale: a deviation that stands for zero, but still has a direction


class _Target(NamedTuple):
    """The parameter that is profiled: a deviation, which is the norm of `matrix @ nuisance`, or
    else that one number.
    """

    matrix: Array
    is_length: bool
    reported: Callable[[float], float]  # what the user knows of that value

    def value(self, nuisance: Array) -> float:
        image = self.matrix @ nuisance
        return float(np.linalg.norm(image) if self.is_length else image[0])

    def direction(self, nuisance: Array) -> Array:
        image = self.matrix @ nuisance
        if self.is_length and image.any():
            return image / np.linalg.norm(image)
        return np.eye(len(image))[0]

    def placed(self, nuisance: Array, value: float) -> Array:
        """Return the nearest parameters at which the target has this value."""
        change = value * self.direction(nuisance) - self.matrix @ nuisance
        return nuisance + np.linalg.lstsq(self.matrix, change, rcond=None)[0]


@np.errstate(all="ignore")
def profile_intervals(
    design: Design, options: Options, support: Array, z: float
) -> list[tuple[float, float]]:
    """Return the ends for each variance, then any rho and dispersion. One not found is NaN."""
    fitted = fit_design(design, options, support)
    if restricted := restricted_factors(fitted):
        raise _refusal(restricted[0])
    method, last = fitted.method, fitted.run.state
    effects = method.updaters.effects if last.integral.maximal else method.updaters.reference
    if method.finish and fitted.before_reml:
        effects = method.finish
    updaters = method.updaters._replace(effects=effects)
    # An updater that has passed the default's step on so far may still have a bound further out.
    passing = last.joint.intersection(user_defined(options.updaters, "precision", "dispersion"))
    profile = _Profile(updaters, fitted.marginal, sorted(passing))
    intervals = []
    for target in counted("Profiling", list(_targets(fitted.marginal))):
        low, high = (target.reported(profile.end(target, side * z)) for side in (-1, 1))
        intervals.append((low, high))
    return intervals


def _refusal(factor: str) -> ValueError:
    return ValueError(
        "variance_intervals() profiles the likelihood without restriction, but the updater of "
        f"{SYMBOLS[factor]} restricts the estimates. Use bootstrap()."
    )


def _targets(state: State) -> Iterator[_Target]:
    problem, every = state.problem, np.eye(len(state.nuisance))
    for covariance, roots in zip(problem.structure.covariances, problem.unpack_roots(every)):
        for row in np.einsum("ij,jkl->ikl", covariance.transform, roots):
            yield _Target(row[row.any(axis=1)], True, np.square)
    if (serial := problem.structure.serial) and serial.count == 1:

        def rho(value: float) -> float:
            return serial.named(np.clip([value], -_FARTHEST, _FARTHEST), 1.0)["rho"]

        yield _Target(every[[problem.root_count]], False, rho)
    if state.density.has_dispersion:
        yield _Target(every[[problem.precision_count]], False, np.exp)


class _Profile:
    """The likelihood about its maximum. The `checked` factors' updaters must admit an interval."""

    def __init__(self, updaters: Updaters, state: State, checked: list[str]) -> None:
        self.updaters, self.checked = updaters, checked
        self.top = self._maximize(self._at(state, state.coefficients, state.nuisance), None)

    def end(self, target: _Target, z: float) -> float:
        """Return the value at which the signed root of the deviance is z."""
        top, side = self.top, np.sign(z)
        estimate = target.value(top.nuisance)
        scale = float(np.linalg.norm(target.matrix * top.integral.scales))
        limit = estimate + side * _FARTHEST * scale
        if target.is_length and side < 0:
            limit = _ZERO * scale
            if estimate <= limit:
                return 0.0
        reach, inside = abs(limit - estimate), [top]

        @cache
        def excess(distance: float) -> float:
            """The signed root at this distance from the estimate, less z; 0 if that is close."""
            if not distance:
                return -abs(z)
            start = inside[-1]
            placed = target.placed(start.nuisance, estimate + side * distance)
            trial = self._maximize(self._at(start, start.coefficients, placed), target)
            root = np.sqrt(2 * np.maximum(_height(top) - _height(trial), 0))
            if not np.isfinite(root):
                raise FloatingPointError
            for factor in self.checked:
                if root < abs(z) + _CLOSE and not passes_on(trial, self.updaters, factor):
                    raise _refusal(factor)
            if root < abs(z):
                inside[-1] = trial
            return float(root - abs(z)) * (abs(root - abs(z)) >= _CLOSE)

        near, far = 0.0, min(abs(z) * self._error(target), scale, reach)
        with suppress(FloatingPointError):
            # The signed root is nearly linear, which tells how far to widen the bracket.
            for _ in range(_TRIES):
                if excess(far) >= 0:
                    return estimate + side * optimize.brentq(excess, near, far, rtol=_CLOSE)
                if far == reach:
                    return 0.0 if target.is_length and side < 0 else side * np.inf
                growth = abs(z) / max(excess(far) + abs(z), 1e-300) * (1 + _NUDGE)
                near, far = far, min(far * min(growth, _GROWTH), reach)
        return np.nan

    def _error(self, target: _Target) -> float:
        """Return Wald's standard error, which makes the first guess."""
        top = self.top
        information, k = top.integral.smoothed(top.active).information, len(top.active)
        slope = np.append(np.zeros(k), target.direction(top.nuisance) @ target.matrix)
        return float(np.sqrt(slope @ np.linalg.solve(definite(information), slope)))

    def _at(self, state: State, coefficients: Array, nuisance: Array) -> State:
        point = state.problem.moved(state.point, nuisance)
        moved = state.replace(
            coefficients=coefficients,
            precision=Precision(point.roots, serial=point.serial),
            dispersion=point_mass(point.density),
        )
        return self.updaters.update("effects", moved)

    def _maximize(self, state: State, target: _Target | None) -> State:
        """Maximize the likelihood with the target held at its value."""
        state = self.updaters.refit(state)
        for _ in range(_STEPS):
            if not np.isfinite(state.integral.bound):
                break
            change, move, gain = _newton_step(state, target)
            if gain < _SETTLED:
                break

            def trial_at(length: float) -> State:
                nuisance = state.nuisance + length * move
                if target is not None:
                    nuisance = target.placed(nuisance, target.value(state.nuisance))
                return self._at(state, state.coefficients + length * change, nuisance)

            before = _height(state)
            found = backtrack(trial_at, lambda trial, _: _height(trial) > before, _SHORTEST)
            if found is None:
                break
            state = found[0]
        return state


def _height(state: State) -> float:
    """Return the log-likelihood, with the prior of any curves at their estimated smoothness."""
    return state.integral.bound - state.problem.penalty(state.point)


def _newton_step(state: State, target: _Target | None) -> tuple[Array, Array, float]:
    """Return the change of the coefficients, that of the rest, and the gain that it promises."""
    quadratic, k = state.integral.smoothed(state.active), len(state.active)
    gradient, information, scales = quadratic.gradient, quadratic.information, state.integral.scales
    solved = np.linalg.solve(
        definite(information[:k, :k]), np.c_[gradient[:k], information[:k, k:]]
    )
    own, response = solved[:, 0], solved[:, 1:]
    reduced_gradient = gradient[k:] - gradient[:k] @ response
    curvature, free = information[k:, k:] - information[k:, :k] @ response, np.diag(scales)
    if target is not None:
        slope = target.direction(state.nuisance) @ target.matrix
        free = scales[:, None] * np.linalg.svd((slope * scales)[None])[2][1:].T
        if target.is_length:  # the constraint is a sphere, and bends the path
            bend = target.matrix.T @ target.matrix - np.outer(slope, slope)
            back = np.linalg.lstsq(target.matrix, target.direction(state.nuisance), rcond=None)[0]
            curvature = curvature + reduced_gradient @ back * bend / target.value(state.nuisance)
    move = free @ bounded_step(free.T @ curvature @ free, reduced_gradient @ free, RADIUS)
    change = np.zeros(len(state.coefficients))
    change[state.active] = own - response @ move
    return change, move, gradient[:k] @ own / 2 + move @ (reduced_gradient - curvature @ move / 2)


# --------------------------------------------------------------------------------------------------
# The parts of the variance on the link scale (Nakagawa, Johnson and Schielzeth, 2017).

# The variance of the latent noise whose threshold gives a response with this link.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class Variances(NamedTuple):
    """Of the fixed effects, of each factor's effects, and of the response about its mean."""

    fixed: float
    random: Array
    residual: float


def variance_parts(design: Design, estimates: Estimates, density: Density) -> Variances:
    """Return the parts. That of a factor with slopes is its mean over the rows (Johnson, 2014)."""
    posterior, support, frequency = estimates.posterior, estimates.support, design.frequency
    fixed = design.exog[:, support] @ main_only(design.parts, posterior.coefficients)[support]
    spread = frequency @ (fixed - np.average(fixed, weights=frequency)) ** 2
    random = [
        grouping.typical * np.average(((grouping.exog @ root) ** 2).sum(axis=1), weights=frequency)
        for grouping, root in zip(design.groupings, posterior.precision.roots)
    ]
    return Variances(spread / (frequency.sum() - 1), np.array(random), _residual(design, density))


def _residual(design: Design, density: Density) -> float:
    """Return the variance that the distribution of one observation, or of one trial, adds."""
    family, link, known = density.family, density.family.link, traits(density.family)
    mean = float(np.average(design.y, weights=design.frequency * design.trials))

    def variance(trials: float = 1.0) -> float:
        """That of one trial at the mean response, averaged over any precision weights."""
        everywhere = np.full(len(design.y), mean)
        record = design.response | {"y": everywhere, "trials": np.full(len(design.y), trials)}
        own, _, dispersion = density.on(observations(family, record))
        return float(np.average(own.variance(everywhere, dispersion), weights=design.frequency))

    if (noise := traits(density.of_rows({})[0]).noise) is not None:
        return float(np.average(noise + 0 * design.y, weights=design.frequency))
    if "trials" in fields_of(family) and link in _LATENT:
        # The chance itself varies, which makes two trials correlated.
        return _LATENT[link] + (variance(2) / variance(1) - 1) / (mean * (1 - mean))
    if link in _LATENT and (known.trials or known.ordered):
        return _LATENT[link]
    if link == "identity":
        return variance()
    if link == "log":  # the lognormal approximation
        return float(np.log1p(variance() / mean**2))
    if link == "logit":  # the delta method
        return variance() / (mean * (1 - mean)) ** 2
    raise NotImplementedError(f"The residual variance on the scale of a {link} link is not known.")


class Shares(pd.Series):
    """A Series that serves as its first entry where one number is wanted, as statsmodels does."""

    def __float__(self) -> float:
        return float(self.iloc[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __reduce__(self) -> Any:
        return pack_with_pandas(("shares", {"series": pd.Series(self)}))


class RSquared(Shares):
    """The two R². As text it is the marginal one, since other packages' tables print it so."""

    def __str__(self) -> str:
        return f"{float(self):.3f}"


def restore_shares(series: pd.Series) -> Shares:
    return Shares(series)


class NotAvailable(ValueError, AttributeError):
    """An AttributeError too, since statsmodels' tables ask every result for its rsquared."""


def icc(fit: Fit) -> Shares:
    """Return each factor's variance over the sum of all factors' and the residual one."""
    _, random, residual = _parts(fit)
    shares = _shares(fit, random / (random.sum() + residual), fit.labels.factors)
    return Shares(shares[[bool(names) for names in fit.labels.effects]])


def rsquared(fit: Fit) -> Shares:
    """Return the marginal and the conditional R²."""
    (fixed, random, residual), design = _parts(fit), fit.design
    of_groups = [g.n_levels < fit.estimates.nobs or bool(g.relatedness) for g in design.groupings]
    of_groups[-1] |= bool(design.series and design.series.latent)
    explained = np.array([fixed, fixed + random[of_groups].sum()])
    total = fixed + random.sum() + residual
    return RSquared(_shares(fit, explained / total, ("marginal", "conditional")))


def _parts(fit: Fit) -> Variances:
    try:
        density = fit.row_density
        return mean_of([variance_parts(own.design, fit.estimates, density) for own in fit.each])
    except (ValueError, NotImplementedError) as error:
        raise NotAvailable(f"There is no ICC or R² for these results. {error}") from None


def _shares(fit: Fit, values: Any, names: tuple[str, ...]) -> Shares:
    return Shares(values, list(names), name=LABEL if fit.after_selection else None)


# --------------------------------------------------------------------------------------------------
# The table of intervals for the variances.


def variance_intervals(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each variance and any dispersion, with its profile-likelihood interval."""
    fit.refuse_imputations("variance_intervals", "the fit of each completed table")
    fit.need_likelihood("variance_intervals", "bootstrap()")
    z, design = critical_value(alpha), fit.design
    estimates: dict[str, float] = {}
    if fit.estimates.status != "converged":
        raise ValueError("The fit did not converge, so there is no maximum to profile from.")
    for grouping, cov in zip(design.groupings, fit.posterior.precision.cov):
        names = (f"{grouping.name}: var({name})" for name in grouping.names)
        estimates |= dict(zip(names, cov.diagonal()))
    if fit.estimates.serial and "rho" in fit.estimates.serial.values:
        estimates |= fit.estimates.serial.values
    with within_memory("A fit"):
        model = parameterized(design, fit.options.for_refit())
        support = model.to_internal(fit.estimates).support
        ends = profile_intervals(model.design, model.options, support, z)
    if fit.density.has_dispersion:
        name, power = traits(fit.density.family).shown
        estimates[name] = fit.density.dispersion**power
        with np.errstate(divide="ignore"):
            ends[-1] = tuple(np.power(ends[-1], power)[:: 1 if power > 0 else -1])
    frame = pd.DataFrame(ends, list(estimates), ["ci_lower", "ci_upper"])
    if len(failed := frame.index[frame.isna().any(axis=1)]):
        message = f"An end of the interval of {listing(failed)} was not found. Use bootstrap()."
        warn(message, ConvergenceWarning)
    frame.insert(0, "estimate", list(estimates.values()))
    return labelled(frame, fit.after_selection)
