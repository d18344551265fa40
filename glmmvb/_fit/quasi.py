"""Make the scale of a quasi-likelihood Pearson's, as in R's quasipoisson.

The extended quasi-likelihood is highest where φ is the mean deviance. For sparse counts that is far
too low, and the random effects then take the noise for their own. So a pilot fit finds the ratio of
the mean deviance to Pearson's φ, and the family weighs its term in log φ by that. The fit proper
then maximizes one function, as the selection needs.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.parts import part_of
from .._util import Array
from ..families._base import safe_exp, traits
from ..updaters import Dispersion, DispersionUpdater, State
from .estimates import coefficients
from .fitting import fit_design
from .options import Options
from .slope_selection import fit_with_slopes

_PILOT_TOL = 0.05  # standard errors


def _mean_statistics(state: State) -> tuple[float, float]:
    """Return the rows' mean deviance and mean squared Pearson residual, averaged over q(b)."""
    y, (eta, variance), problem = state.y, state.predictor(), state.problem
    rate, inverse = safe_exp(variance / 2 + eta), safe_exp(variance / 2 - eta)
    weights = problem.precise_weights / problem.nobs
    deviance = 2 * (special.xlogy(y, y) - y - y * eta + rate)
    return float(weights @ deviance), float(weights @ (y * (y * inverse - 2) + rate))


class _PearsonDispersion(DispersionUpdater):
    def update(self, state: State) -> Dispersion:
        return Dispersion(max(_mean_statistics(state)[1], state.problem.min_dispersion))


def calibrated(design: Design, options: Options, support: Array | None) -> Options:
    """Return the options with the family that is to be fitted."""
    if not traits(options.family).quasi:
        return options
    pilot = replace(options.for_refit(), updaters=(), tol=_PILOT_TOL)
    if support is None or design.slopes:
        design, fitted, _ = fit_with_slopes(design, pilot, support)
        support = coefficients(fitted.run.state)[1]
    if design.parts:  # one ratio serves all rows
        support = support[part_of(design.parts, support) == 0]
        design = replace(design, parts=(), part_offsets=None)
    state = fit_design(design, replace(pilot, updaters=(_PearsonDispersion(),)), support).run.state
    deviance, pearson = _mean_statistics(state)
    family = copy.copy(options.family)
    if 0 < deviance < np.inf and 0 < pearson < np.inf:
        vars(family)["_deviance_ratio"] = deviance / pearson
    return replace(options, family=family)
