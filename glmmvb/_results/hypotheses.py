"""statsmodels' covariance and Wald tests, on the block of kept columns alone."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import sparse, special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from .._input.assemble import find_columns
from .._util import Array, listing

if TYPE_CHECKING:
    from .results import BayesAdaptiveLassoGLMMResults as Results

_DENSE = 3_000  # columns up to which the covariance is a dense frame


class Plain(LikelihoodModelResults):
    """The results as statsmodels' tests expect them: with an array for params."""

    # Its presence tells those tests that there is a covariance.
    cov_params_default = None

    def __init__(self, results: "Results") -> None:
        super().__init__(results.model, results.params.to_numpy())
        self.df_resid, self.cov_params = results.df_resid, results.cov_params


def covariance(results: "Results", r_matrix: Any, column: Any, other: Any) -> Any:
    """Return the covariance of the coefficients, of some of them, or of contrasts."""
    support, root = results._estimates.support, results._estimates.uncertainty.coefficients
    names = results.params.index
    if r_matrix is not None:
        left = np.asarray(r_matrix, dtype=float)
        right = left if other is None else np.asarray(other, dtype=float)
        return (left[..., support] @ root) @ (right[..., support] @ root).T
    if column is not None:
        wanted = [
            name
            for c in np.atleast_1d(column).tolist()
            for name in find_columns(c, names, (), "column")
        ]
        rows = (names.get_indexer(wanted)[:, None] == support) @ root
        block = pd.DataFrame(rows @ rows.T, wanted, wanted)
        return block if np.ndim(column) else float(block.iloc[0, 0])
    rows, columns = np.meshgrid(support, support, indexing="ij")
    matrix = sparse.coo_array(
        ((root @ root.T).ravel(), (rows.ravel(), columns.ravel())), (len(names),) * 2
    )
    if len(names) <= _DENSE:
        return pd.DataFrame(matrix.toarray(), names, names)
    empty = pd.arrays.SparseArray(np.zeros(len(names)), fill_value=0.0)
    table = dict.fromkeys(names, empty)
    for j, values in zip(support, matrix.tocsc()[:, support].toarray().T):
        table[names[j]] = pd.arrays.SparseArray(values, fill_value=0.0)
    return pd.DataFrame(table, names, copy=False)


def constraints(results: "Results", hypotheses: Any) -> tuple[Array, Array]:
    """Read hypotheses in any of statsmodels' forms, and warn if one involves a dropped column."""
    names = list(results.params.index)
    try:
        constraint = DesignInfo(names).linear_constraint(hypotheses)
    except PatsyError as error:
        raise ValueError(f"Cannot read the hypothesis: {error}") from None
    dropped = np.setdiff1d(np.flatnonzero(constraint.coefs.any(axis=0)), results._estimates.support)
    if len(dropped):
        warnings.warn(
            f"The hypothesis involves {listing(names[j] for j in dropped)}, which the fit dropped "
            "and treats as exactly 0. To test a dropped term, use debias().",
            ValueWarning,
            stacklevel=3,
        )
    return constraint.coefs, constraint.constants


def rescaled(results: "Results", pair: tuple[Array, Array], custom: Any) -> tuple[Array, Array]:
    """Put each constraint in standard errors, lest a pseudo-inverse lose one in tiny units."""
    if custom:
        return pair
    error = np.sqrt(np.diag(covariance(results, pair[0], None, None)))[:, None]
    error[error == 0] = 1.0
    return pair[0] / error, pair[1] / error


def chi_squared(estimate: Array, cov: Array) -> float:
    """Return the Wald statistic, whatever the units of the estimates."""
    scale = np.sqrt(np.diag(cov))
    z = estimate / scale
    return float(z @ np.linalg.pinv(cov / np.outer(scale, scale), rcond=1e-13, hermitian=True) @ z)


def term_tests(
    results: "Results", skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> WaldTestResults:
    """Test each term; a dropped one gets no statistic."""
    names, estimates = results.params.index, results._estimates
    root, params = estimates.uncertainty.coefficients, results.params.to_numpy()
    terms = results.model._labels.terms
    sets = {t.name: list(t.columns) for t in terms if len(t.columns) > 1 or not skip_single}
    for part in combine_terms or ():
        sets[part] = [j for term in terms if part in term.name for j in term.columns]
    places = {j: place for place, j in enumerate(estimates.support.tolist())}
    rows = {}
    for name, columns in sets.items():
        kept = [j for j in columns if j in places]
        block = root[[places[j] for j in kept]]
        rows[name] = (
            (chi_squared(params[kept], block @ block.T), len(kept))
            if kept
            else (np.nan, len(columns))
        )
    for name, matrix in extra_constraints or ():
        matrix = np.atleast_2d(matrix).reshape(-1, len(names))
        rows[name] = (
            chi_squared(matrix @ params, covariance(results, matrix, None, None)),
            len(matrix),
        )
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df_constraint"])
    statistic, df = table["statistic"].to_numpy(float), table["df_constraint"].to_numpy(float)
    table.insert(1, "pvalue", special.chdtrc(df, statistic))
    return WaldTestResults(None, "chi2", None, table=table)
