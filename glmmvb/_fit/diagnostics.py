"""What a user must be told about a fit."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._design.design import Design
from .._linear import column_sums
from .._select.entry import overdispersion
from .._util import Array, listing
from ..updaters._state import State
from .fitting import Fitted


def verdict(fitted: Fitted) -> str:
    """Return the loop's status, unless the history or the last check contradicts it."""
    history, status = fitted.run.history, fitted.run.status
    # Only a q(b) that does not maximize the bound can walk down it.
    if fitted.assessed is not fitted.run.state and status != "stopped" and history:
        since = max((i for i, row in enumerate(history) if row["reentry"]), default=0)
        peak, last = max(history[since:], key=lambda row: row["objective"]), history[-1]
        if last["objective"] < peak["objective"] - 1 and last["variance"] > 2 * peak["variance"]:
            return "drift"
    tolerance = fitted.assessed._problem.max_grid_error
    if status == "converged" and not fitted.assessed.effects.error <= tolerance:
        return "coarse"
    return status


def diagnose(design: Design, fitted: Fitted) -> tuple[tuple[str, str], ...]:
    """Return (kind, message) for each problem."""
    status, state, notes = verdict(fitted), fitted.assessed, []
    if status != "converged":
        reason = {
            "maxiter": "it reached maxiter. Raise maxiter, or simplify the random effects.",
            "stopped": "the callback stopped it.",
            "stalled": "no step raised the objective. A variance may be infinite or not "
            "identified: simplify the random effects.",
            "diverged": "the next update was not finite, and the last finite one is shown.",
            "drift": "it drifts. The objective falls while the variance of the random effects "
            "grows, as happens when q(b) is centered on the mode. Do not use these estimates; "
            "the default method does not drift.",
            "coarse": f"the finest grid leaves an error of {state.effects.error:.2g} in the "
            "log-likelihood. The variance of the random effects may be infinite.",
        }[status]
        count = len(fitted.run.history)
        notes.append(
            ("convergence", f"The fit did not converge after {count} iterations: {reason}")
        )
    if len(fitted.redundant):
        names = listing((design.names[j] for j in fitted.redundant), most=20)
        message = "Redundant columns (empty, constant, or determined by others) are set to 0"
        notes.append(("redundant", f"{message}: {names}."))
    if names := listing(_separating(design, state)):
        notes.append(
            (
                "separation",
                f"Separation: {names} predicts some responses perfectly. The maximum likelihood "
                "estimate is infinite, so its coefficient and standard error mean little.",
            )
        )
    notes += [("boundary", message) for message in _boundaries(design, state)]
    problem = state._problem
    if problem.capacity <= state.term_df[state.sizes > 0].sum() < state.term_df.sum():
        message = (
            f"The selection has reached the {problem.capacity} columns that so few observations"
        )
        notes.append(("boundary", f"{message} can support, so it is unreliable."))
    # Only counts can vary more than their family allows.
    if not state.family.has_dispersion and (design.y * design.trials).max() > 1:
        excess = overdispersion(state)
        if excess > 2:
            message = (
                f"The data vary {excess:.1f} times as much as the {state.family.name} family allows"
            )
            advice = "Try the negative binomial family, or a random effect for each row."
            notes.append(
                (
                    "remark",
                    f"{message}, so standard errors are too small and too much is kept. {advice}",
                )
            )
    return tuple(notes)


def _boundaries(design: Design, state: State) -> Iterator[str]:
    family, weights = state.family, state._local.weights
    for grouping, root in zip(design.groupings, state.precision.roots):
        name, single = grouping.name, grouping.n_levels == len(design.y)
        spread = np.linalg.svd(root, compute_uv=False) * np.sqrt(weights.sum() / grouping.n_levels)
        if single and state.weights.max() == 1 and (family._quadratic or family._trials):
            yield (
                f"Every level of {name!r} has a single observation, so its variance is not "
                "identified: it may lie anywhere down to the boundary of zero."
            )
        elif spread[-1] < 1e-2:
            what = "A variance is zero" + ", or a correlation is ±1," * (len(root) > 1)
            yield f"{what} for {name!r}: the fit is on the boundary (singular)."
    value = state.dispersion.value
    if "theta" in family._describe(value):
        if value * weights.sum() < 1e-5 * state._problem.nobs:
            yield "theta is on the boundary (infinite): the Poisson family fits as well."
    elif family.has_dispersion and value < 1e2 * state._problem.min_dispersion:
        yield "The scale is on the boundary (zero): the model fits the response exactly."


def _separating(design: Design, state: State) -> list[str]:
    """Name the columns along which the likelihood rises without end."""
    low, high = state.family.bounds
    inside = [design.y != bound for bound in (low, high) if (design.y == bound).any()]
    if not inside:
        return []
    found: dict[str, None] = {}
    usable = np.zeros(len(design.names), dtype=bool)
    usable[state._problem.columns.source] = True
    for rows in inside:
        # A dummy separates if all the responses off the bound are on one side of it.
        totals, count = column_sums(design.exog, rows.astype(float)), rows.sum()
        for j in np.flatnonzero(((totals == 0) | (totals == count)) & usable)[:1000]:
            column = _column(design, j)
            level, ends = column[rows], (column.min(), column.max())
            if ends[0] < ends[1] and (level == level[0]).all() and level[0] in ends:
                found[design.names[j]] = None
        for term in design.terms:
            if len(term.columns) > 1 and totals[list(term.columns)].sum() == count:
                others = sum((_column(design, j) for j in term.columns), np.zeros(len(rows)))
                if (others[rows] == 1).all() and others.min() == 0 and others.max() == 1:
                    found[term.name] = None
    return list(found) or _separating_together(design, state, inside)


def _separating_together(design: Design, state: State, inside: list[Array]) -> list[str]:
    """Look for separation by a combination of the kept columns."""
    columns, active = state._problem.columns, state._active
    if not len(active) or not np.isfinite(state._local.weights).all():
        return []
    subset, direction = columns.subset(active), state.coefficients[active]
    eta = subset.dot(direction)
    if not (len(inside) == 2 and eta[inside[1]].max() < eta[inside[0]].min()):
        # Otherwise a direction in which only rows with a vanishing weight differ.
        if state._local.weights.min() > 1e-6:
            return []
        from scipy import linalg  # slow to import in each worker

        total = subset.gram(state.weights)
        total[np.diag_indices_from(total)] *= 1 + 1e-12
        values, vectors = linalg.eigh(subset.gram(state._local.weights), total)
        if values[0] > 1e-6 * min(1.0, 100 * values[-1]):
            return []
        direction = vectors[:, 0]
    size = np.abs(direction)
    size[design.constant[columns.source[active]] != 0] *= 1e-3
    return [design.names[j] for j in columns.source[active[size >= 0.3 * size.max()]]]


def _column(design: Design, j: int) -> Array:
    column = design.exog[:, [j]]
    return (column.toarray() if sparse.issparse(column) else column)[:, 0]
