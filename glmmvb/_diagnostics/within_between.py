"""Warn where a term's effects within and between groups differ.

A random effect is assumed to be independent of the covariates. If it is not, a coefficient is
a mixture of two effects, and no standard error mends that. This is the score test for adding
the term's group means to the model (Mundlak, 1978).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from .._design.design import Design
from .._fit.estimates import Note
from .._integrate.working_model import WorkingModel
from .._numerics.linear_algebra import definite, inverse_cholesky
from .._random.structure import group_sums
from .._util import Array
from .._vcov.variance_parameters import Absorbed, VarianceParameters
from ..updaters import State
from .remedies import Remedies

# The chance of a false warning, for all terms that the user has named, and for all others.
LEVEL_OF_NAMED, LEVEL_OF_OTHERS = 0.01, 0.002
_SAME = 1e-6  # share of the means' information that must be new to the model
_BALANCED = 1e-10  # share of a column's variance, below which its group means are all equal
_LEAST_LEFT = 1e-9  # of the variance between groups, once the means have explained their part


def differing_factors(
    design: Design, state: State, working: WorkingModel, columns: list[Array], levels: Array
) -> dict[str, Array]:
    """Return by factor the sets of active columns whose two effects differ, the clearest first.

    `levels` has the significance level of each set.
    """
    # The means of covariates that change with time depend on how long each group was followed.
    is_testable = columns and "start" not in design.fields
    p_values = dict(_tests(design, state, working, columns)) if is_testable else {}
    found = {}
    for name, values in p_values.items():
        if len(clear := np.flatnonzero(values < levels / len(p_values))):
            found[name] = clear[np.argsort(values[clear])]
    return found


def within_between_note(terms: str, factor: str, remedies: Remedies) -> Note:
    """Return the warning."""
    finding = (
        f"The effect of {terms} within the groups of {factor!r} clearly differs from that between "
        "them, and the coefficient mixes the two."
    )
    return Note.advising("misfit", finding, remedies.within_groups())


def _tests(
    design: Design, state: State, working: WorkingModel, columns: list[Array]
) -> Iterator[tuple[str, Array]]:
    problem, structure, factorization = state.problem, working.structure, working.factorization
    subset, main = problem.columns.subset(state.active), slice(len(design.y))
    root = inverse_cholesky(definite(working.information(subset)))
    in_model, step = working.absorbed(subset) @ root, subset.project(working.stacked_score) @ root
    effects = structure.project(factorization.loaded, working.row_score) - in_model @ step
    model = Absorbed(in_model, lambda: subset.times(root)[main])
    variance_parameters = VarianceParameters(working, problem.has_scale, model)

    # A term of several columns is tested in the direction of its estimate.
    estimate = state.coefficients[state.active] + root @ step
    directions = np.zeros((len(estimate), len(columns)))
    for direction, own in zip(directions.T, columns):
        places = np.searchsorted(state.active, own)
        direction[places] = estimate[places] / (np.linalg.norm(estimate[places]) or 1.0)
    values = subset.times(directions)[main]
    for f, grouping in enumerate(design.groupings):
        untestable = f in structure.priors or grouping.n_levels == len(design.y)
        if untestable or (shift := _shift(working, f)) is None:
            continue
        sizes = np.bincount(grouping.codes, design.frequency)[:, None]
        means = group_sums(grouping.codes, grouping.n_levels, values, design.frequency) / sizes
        # The means as values of the spherical effects, so that all else is done by level.
        spherical = np.zeros((structure.starts[-1], len(columns)))
        structure.split(spherical)[f][:] = means[:, None] * shift[:, None]
        taken = structure.whiten(spherical - factorization.solve(spherical))
        whole, shared = (spherical * taken).sum(axis=0), in_model.T @ spherical
        left = whole - (shared**2).sum(axis=0)
        new = (left > _SAME * whole) & (means.var(axis=0) > _BALANCED)
        scale = new / np.sqrt(np.where(new, left, 1))
        columns_of = partial(_added_columns, means, grouping.codes, model, shared)
        added = Absorbed(taken - in_model @ shared, columns_of)
        loads = variance_parameters.loads(added.times(np.diag(scale)))
        inverse_df = np.maximum((loads**2).sum(axis=0), 1 / problem.nobs)
        df_left = np.maximum(1 - variance_parameters.model_load @ loads - inverse_df, inverse_df)
        # From the score's chi-squared to the F of a fit with the means.
        chi_squared = (effects @ spherical * scale) ** 2
        statistic = chi_squared * df_left / np.maximum(1 - chi_squared * inverse_df, _LEAST_LEFT)
        yield grouping.name, special.fdtrc(1, df_left / inverse_df, statistic)


def _added_columns(means: Array, codes: Array, model: Absorbed, shared: Array) -> Array:
    """Return the group means by row, less what the model's columns explain of them."""
    return means[codes] - model.columns() @ shared


def _shift(working: WorkingModel, factor: int) -> Array | None:
    """Return the spherical effects that add 1 to each row of a group, if there is an intercept."""
    structure = working.structure
    exog = structure.groupings[factor].exog
    level = np.flatnonzero((exog.min(axis=0) == exog.max(axis=0)) & (exog[0] != 0))
    if not len(level):
        return None
    root = structure.covariances[factor].to_user(working.roots[factor])
    return np.linalg.inv(root)[:, level[0]] / exog[0, level[0]]
