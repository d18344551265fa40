"""What a user's q(λ) and q(r) ask of each term, for the methods that choose terms again."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._design.basis import build_basis
from .._design.design import Design
from .._fit.estimates import Estimates
from .._fit.fitting import state_at
from .._fit.options import Options
from .._integrate.working_model import WorkingModel
from .._optimize.loop import refresh, update_prior
from .._select.proposals import default_penalties, relative_penalties
from .._util import Array
from ..updaters import State
from ..updaters._updaters import Updaters, factor_of, user_defined

_CERTAIN = 2000.0  # a chi-squared whose tail probability is below the least floating-point number


def state_with_candidates(
    design: Design, options: Options, fit: Estimates
) -> tuple[State, Updaters]:
    """Return the fit as a state in which every term is a candidate under the default prior."""
    lasso: dict[str, Any] = dict.fromkeys(["shrinkage", "r", "s", "r_prior", "s_prior"])
    options = replace(options.for_refit(), reml=False, priors=replace(options.priors, **lasso))
    kept_updaters = (u for u in options.updaters if factor_of(u) in ("precision", "dispersion"))
    options = replace(options, updaters=tuple(kept_updaters))
    basis = build_basis(design, None, options.whole_terms, options.keeps_margins, True)
    state, updaters = state_at(design, options, basis, fit.values)
    # The change of basis leaves rounding errors in terms that are only there for their children.
    tiny = np.abs(state.coefficients) < 1e-10 * state.problem.typical_error
    state = state.replace(coefficients=np.where(tiny, 0, state.coefficients))
    return updaters.refit(refresh(state, updaters)), updaters


def working_with_candidates(design: Design, options: Options, fit: Estimates) -> WorkingModel:
    """Return the working model of a fit, with all candidates among its columns."""
    return state_with_candidates(design, options, fit)[0].working


def extra_penalties(state: State, updaters: Updaters, options: Options) -> Array:
    """Return the chi-squared that the user's q(λ) and q(r) ask of each term beyond the default.

    It is `_CERTAIN` for a term that they ban, and minus that for one that they leave unpenalized.
    `state` and `updaters` are from `state_with_candidates`.
    """
    user_updaters: dict[str, Any] = user_defined(options.updaters, "shrinkage", "shape")
    if not user_updaters:
        return np.zeros(state.problem.terms.count)
    updaters = replace(updaters, **user_updaters)
    theirs = update_prior(state, updaters)
    penalties = relative_penalties(theirs, updaters) * default_penalties(theirs)
    extra = np.minimum(penalties - default_penalties(state), _CERTAIN)
    return np.where(penalties == 0, -_CERTAIN, extra)


@np.errstate(all="ignore")
def banned_columns(design: Design, options: Options, fit: Estimates) -> Array:
    """Return the raw columns that a user's q(λ) keeps out of the model whatever the data say."""
    if not (fit.penalized and user_defined(options.updaters, "shrinkage")):
        return np.zeros(0, dtype=int)
    state, updaters = state_with_candidates(design, options, fit)
    banned = np.append(extra_penalties(state, updaters, options) == _CERTAIN, False)
    return np.setdiff1d(state.problem.columns.source[banned[state.column_terms]], fit.support)
