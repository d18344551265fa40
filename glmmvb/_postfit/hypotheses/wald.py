"""statsmodels' covariance and Wald tests, on the block of kept columns alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import sparse, special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._specification.labels import find_columns
from ..._util import Array, listing
from ..._vcov.degrees_of_freedom import hotelling, pooled_df
from ..._vcov.rubin import Rubin
from ..._vcov.wald import chi_squared, critical_value, principal_contrasts
from ..._warnings import warn
from ..fit import Fit

_DENSE = 3_000  # columns up to which the covariance is a dense frame


class Estimated(NamedTuple):
    """What the tests need to know of some estimates, beside their values."""

    names: tuple[str, ...]
    support: Array  # the columns that have an estimate
    root: Array  # of their covariance
    use_t: bool
    contrast_df: Callable[[Array], Array]
    # From a chi-squared, its rank and its constraints to an F and its denominator's df.
    as_f: Callable[[float, int, Array], tuple[float, float]]
    lacking: str  # what is said of a column outside the support
    rubin: Rubin | None = None  # of the root


def estimated(fit: Fit) -> Estimated:
    """Describe the estimates of a fit."""
    lacking = "which the fit dropped and treats as exactly 0. To test a dropped term, use debias()."
    return Estimated(
        fit.labels.columns, fit.estimates.support, fit.estimates.uncertainty.coefficients,
        fit.use_t, fit.contrast_df, partial(_as_f, fit), lacking, fit.estimates.uncertainty.rubin,
    )  # fmt: skip


class _Plain(LikelihoodModelResults):
    """The results as statsmodels' tests expect them: with an array for params."""

    # Its presence tells those tests that there is a covariance.
    cov_params_default = None
    df_resid_inference: Any  # if it is set, their t has these degrees of freedom

    def __init__(self, results: LikelihoodModelResults) -> None:
        super().__init__(results.model, results.params.fillna(0).to_numpy())
        self.df_resid, self.cov_params = results.df_resid, results.cov_params


def cov_params(
    results: Any,
    own: Estimated,
    r_matrix: Any,
    column: Any,
    scale: float | None,
    cov_p: Any,
    other: Any,
) -> Any:
    """Return the covariance of the coefficients, with zeros where dropped."""
    if cov_p is not None:
        plain = LikelihoodModelResults(results.model, results.params.to_numpy())
        return plain.cov_params(r_matrix, column, scale, np.asarray(cov_p), other)
    if column is not None and (r_matrix is not None or other is not None):
        raise ValueError("column cannot be combined with r_matrix or other.")
    if other is not None and r_matrix is None:
        raise ValueError("other needs r_matrix.")
    cov = _covariance(own, r_matrix, column, other)
    return cov if scale is None else cov * (scale / results.scale)


def conf_int(results: LikelihoodModelResults, fit: Fit, alpha: float, cols: Any) -> pd.DataFrame:
    """Return Wald intervals, conditional on the selection; both ends are 0 where dropped."""
    half = (critical_value(alpha, fit.df) * results.bse).where(results.bse != 0, 0.0)
    table = pd.DataFrame({0: results.params - half, 1: results.params + half})
    return some_rows(table, cols)


def some_rows(table: pd.DataFrame, cols: Any) -> pd.DataFrame:
    """Return the rows that the `cols` of ``conf_int`` asks for."""
    return table if cols is None else table.loc[list(find_columns(cols, table.index, (), "cols"))]


def t_test(results: Any, own: Estimated, r_matrix: Any, cov_p: Any, use_t: bool | None) -> Any:
    """Test linear hypotheses one by one."""
    pair, plain = _constraints(own, r_matrix), _Plain(results)
    plain.df_resid_inference = own.contrast_df(pair[0]).squeeze()[()]
    cov_p = None if cov_p is None else np.asarray(cov_p)
    found = plain.t_test(pair, cov_p, own.use_t if use_t is None else use_t)
    # statsmodels takes a division by an error of 0 as 0, which would be a p-value of 1.
    if (untested := np.ravel(found.sd) == 0).any():
        for name in ("tvalue", "statistic", "pvalue"):
            value = np.asarray(getattr(found, name), dtype=float)
            setattr(found, name, np.where(untested.reshape(value.shape), np.nan, value))
    return found


def wald_test(
    results: Any,
    own: Estimated,
    r_matrix: Any,
    cov_p: Any,
    invcov: Any,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool,
) -> Any:
    """Test linear hypotheses jointly."""
    matrix, constants = _constraints(own, r_matrix)
    distance = matrix @ results.params.fillna(0).to_numpy() - constants[:, 0]
    if invcov is not None:
        statistic, rank = float(distance @ np.atleast_2d(invcov) @ distance), len(matrix)
    elif own.rubin is not None and cov_p is None:
        statistic, rank = chi_squared(distance, _joint_covariance(own, matrix))
    else:
        statistic, rank = chi_squared(distance, results.cov_params(matrix, cov_p=cov_p))
    if rank < len(matrix):
        message = f"Only {rank} of the {len(matrix)} constraints can be tested, and count."
        warn(message, ValueWarning)
    rank, shaped = df_constraints or rank, float if scalar is not False else np.atleast_2d
    if own.use_t if use_f is None else use_f:
        statistic, df = own.as_f(statistic, rank, matrix)
        return ContrastResults(F=shaped(statistic), df_denom=df, df_num=rank)
    value = shaped(statistic)
    return ContrastResults(
        chi2=value,
        df_denom=rank,
        statistic=value,
        distribution="chi2",
        dist_args=(rank,),
    )


def wald_test_terms(
    results: LikelihoodModelResults,
    fit: Fit,
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: Any,
) -> Any:
    """Test each term, conditional on the selection. A dropped term's row is NaN."""
    params, support = results.params.to_numpy(), fit.estimates.support
    terms = fit.labels.terms
    sets = {t.name: list(t.columns) for t in terms if len(t.columns) > 1 or not skip_single}
    for part in combine_terms or ():
        sets[part] = [j for term in terms if part in term.name for j in term.columns]
    kept, rows = set(support.tolist()), {}

    def test(matrix: Array) -> tuple[float, int, float]:
        statistic, rank = chi_squared(matrix @ params, _joint_covariance(estimated(fit), matrix))
        if fit.use_t:
            statistic, df = _as_f(fit, statistic, rank, matrix)
            return statistic, rank, df
        return statistic, rank, np.nan

    for name, columns in sets.items():
        if own := [j for j in columns if j in kept]:
            rows[name] = test(np.equal.outer(own, np.arange(len(params))) * 1.0)
        else:
            rows[name] = np.nan, len(columns), np.nan
    for name, matrix in extra_constraints or ():
        rows[name] = test(_constraints(estimated(fit), matrix)[0])
    header = ["statistic", "df_constraint", "df_denom"]
    table = pd.DataFrame(list(rows.values()), list(rows), header)
    statistic, rank, df = table.to_numpy(float).T
    if fit.use_t:
        table.insert(1, "pvalue", special.fdtrc(rank, df, statistic))
        return WaldTestResults(None, "F", None, table=table)
    table.insert(1, "pvalue", special.chdtrc(rank, statistic))
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))


def t_test_pairwise(
    results: LikelihoodModelResults,
    fit: Fit,
    term_name: str,
    method: str,
    alpha: float,
    factor_labels: Any,
) -> Any:
    """Compare all pairs of a factor's levels, conditional on the selection."""
    labels = fit.labels
    ((name, columns),) = find_columns([term_name], (), labels.terms, "term_name").items()
    if (found := fit.specification.reader.factor(name)) is None:
        raise ValueError(f"t_test_pairwise needs a single factor of a formula, not {name!r}.")
    levels, coding = found
    if factor_labels is not None and len(levels := list(factor_labels)) != len(coding):
        raise ValueError(f"factor_labels must have {len(coding)} labels, one for each level.")
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((len(first), len(results.params)))
    contrasts[:, list(columns)] = coding[second] - coding[first]
    names = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second)]
    table = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _as_f(fit: Fit, statistic: float, rank: int, matrix: Array) -> tuple[float, float]:
    """Turn the chi-squared of these constraints into an F, with its denominator's df."""
    uncertainty = fit.estimates.uncertainty
    if uncertainty.df is None or not rank:
        return statistic / max(rank, 1), fit.df_resid
    if uncertainty.rubin is not None:
        own = matrix[:, fit.estimates.support], uncertainty.coefficients
        return uncertainty.rubin.as_f(statistic, rank, *own, fit.options.cov_type == "cluster")
    if uncertainty.cov_gradient is None:
        return hotelling(statistic, rank, float(fit.contrast_df(matrix).min()))
    independent = principal_contrasts(_covariance(estimated(fit), matrix, None, None)) @ matrix
    return statistic / rank, pooled_df(fit.contrast_df(independent))


def _joint_covariance(own: Estimated, matrix: Array) -> Array:
    """Return the covariance of contrasts that a joint test takes."""
    if own.rubin is None:
        return _covariance(own, matrix, None, None)
    return own.rubin.joint(matrix[:, own.support], own.root)[0]


def _covariance(own: Estimated, r_matrix: Any, column: Any, other: Any) -> Any:
    """Return the covariance of the coefficients, of some of them, or of contrasts."""
    support, root, names = own.support, own.root, pd.Index(own.names)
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


def _constraints(own: Estimated, hypotheses: Any) -> tuple[Array, Array]:
    """Read hypotheses in any of statsmodels' forms, and warn of a dropped column in one."""
    names = list(own.names)
    try:
        constraint = DesignInfo(names).linear_constraint(hypotheses)
    except PatsyError as error:
        raise ValueError(f"Cannot read the hypothesis: {error}") from None
    dropped = np.setdiff1d(np.flatnonzero(constraint.coefs.any(axis=0)), own.support)
    if len(dropped):
        warn(f"The hypothesis involves {listing(names[j] for j in dropped)}, {own.lacking}")
    return constraint.coefs, constraint.constants
