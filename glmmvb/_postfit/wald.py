"""Wald tests of linear hypotheses, with statsmodels' methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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

from .._design.design import Term
from .._specification.specification import find_columns
from .._util import Array, listing
from .._vcov.rubin import Rubin, fraction_missing
from .._vcov.truncation import SelectionEvent, Truncation, multiples, pvalue
from .._vcov.wald import chi_squared, hotelling, kenward_roger_f, pooled_df, principal_contrasts
from .._warnings import warn
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# statsmodels' covariance and Wald tests, on the block of kept columns alone.

_DENSE = 3_000  # columns up to which the covariance is a dense frame
DROPPED = "which the fit dropped and treats as exactly 0. To test a dropped term, use debias()."


@dataclass(frozen=True, eq=False)
class Estimated:
    """Some estimates, with all that their tests need."""

    names: tuple[str, ...]
    values: Array  # 0 outside the support
    support: Array  # the columns that have an estimate
    root: Array  # of their covariance
    df: Array  # of each of them, if the tests use t
    use_t: bool
    contrast_df: Callable[[Array], Array]
    # From a chi-squared, its rank and its constraints to an F and its denominator's df.
    as_f: Callable[[float, int, Array], tuple[float, float]]
    lacking: str  # what is said of a column outside the support
    rubin: Rubin | None = None  # of the root
    event: SelectionEvent | None = None  # if the tests allow for one

    def truncation(self, contrasts: Array) -> Truncation | None:
        """Return the room of each row of a matrix of contrasts by the columns of the support."""
        if self.event is None:
            return None
        errors = np.linalg.norm(contrasts @ self.root, axis=1)
        placed = np.zeros((len(contrasts), len(self.event.support)))
        placed[:, np.searchsorted(self.event.support, self.support)] = contrasts
        return self.event.truncation(placed, errors)


def estimated(fit: Fit) -> Estimated:
    """Describe the estimates of a fit, with its own errors."""
    support = fit.estimates.support
    errors = fit.estimates.uncertainty
    df = np.full(len(support), float(fit.df_resid)) if errors.df is None else errors.df
    return Estimated(
        fit.labels.columns, fit.posterior.coefficients, support, errors.coefficients, df,
        fit.use_t, fit.estimates.contrast_df, partial(_as_f, fit), DROPPED, errors.rubin,
    )  # fmt: skip


def column_tests(tested: Estimated, alpha: float | None = None) -> dict[str, Array]:
    """Return the columns of ``summary_frame`` that test each coefficient; NaN outside the support.

    With `alpha` they include the interval.
    """
    values = tested.values[tested.support]
    error = np.linalg.norm(tested.root, axis=1)
    t = values / np.where(error > 0, error, np.nan)
    df = tested.df if tested.use_t else None
    truncation = tested.truncation(np.eye(len(values)))
    figures = {"std_err": error, "z": t, "pvalue": pvalue(t, df, truncation), "df": tested.df}
    if tested.rubin is not None:
        figures["fmi"] = fraction_missing(tested.rubin.shares(tested.root), tested.df)
    if alpha is not None:
        below, above = multiples(alpha, df, truncation)
        figures |= {"ci_lower": values - below * error, "ci_upper": values + above * error}
    table = np.full((len(figures), len(tested.names)), np.nan)
    table[:, tested.support] = list(figures.values())
    return dict(zip(figures, table))


class _Plain(LikelihoodModelResults):
    """The results as statsmodels' tests expect them: with an array for params."""

    # Its presence tells those tests that there is a covariance.
    cov_params_default = None
    df_resid_inference: Any  # if it is set, their t has these degrees of freedom

    def __init__(self, results: LikelihoodModelResults, values: Array) -> None:
        super().__init__(results.model, values)
        self.df_resid = results.df_resid
        self.cov_params = results.cov_params


class SelectiveContrasts(ContrastResults):
    """statsmodels' t tests, with p-values and intervals that allow for the selection."""

    def __init__(self, plain: ContrastResults, df: Array | None, truncation: Truncation) -> None:
        self.__dict__.update(vars(plain))
        self._df = df
        self._truncation = truncation
        self.pvalue = np.squeeze(pvalue(np.ravel(plain.tvalue), df, truncation))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the intervals, as contrasts by their two ends."""
        below, above = multiples(alpha, self._df, self._truncation)
        effect = np.ravel(self.effect)
        error = np.ravel(self.sd)
        return np.column_stack([effect - below * error, effect + above * error])


def cov_params(
    results: Any,
    tested: Estimated,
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
    cov = _covariance(tested, r_matrix, column, other)
    return cov if scale is None else cov * (scale / results.scale)


def some_rows(table: pd.DataFrame, cols: Any) -> pd.DataFrame:
    """Return the rows that the `cols` of ``conf_int`` asks for."""
    return table if cols is None else table.loc[list(find_columns(cols, table.index, (), "cols"))]


def t_test(results: Any, tested: Estimated, r_matrix: Any, cov_p: Any, use_t: bool | None) -> Any:
    """Test linear hypotheses one by one."""
    pair = _constraints(tested, r_matrix)
    plain = _Plain(results, tested.values)
    df = tested.contrast_df(pair[0])
    use_t = tested.use_t if use_t is None else use_t
    plain.df_resid_inference = df.squeeze()[()]
    result = plain.t_test(pair, None if cov_p is None else np.asarray(cov_p), use_t)
    # statsmodels takes a division by an error of 0 as 0, which would be a p-value of 1.
    untested = np.ravel(result.sd) == 0
    if untested.any():
        for name in ("tvalue", "statistic", "pvalue"):
            value = np.asarray(getattr(result, name), dtype=float)
            setattr(result, name, np.where(untested.reshape(value.shape), np.nan, value))
    truncation = tested.truncation(pair[0][:, tested.support]) if cov_p is None else None
    return SelectiveContrasts(result, df if use_t else None, truncation) if truncation else result


class _JointTest(NamedTuple):
    statistic: float  # an F, or without `df` a chi-squared
    rank: int
    df: float | None
    pvalue: float


def _joint_test(
    tested: Estimated, matrix: Array, distance: Array, statistic: float, rank: int, use_f: bool
) -> _JointTest:
    """Finish the test that gave this chi-squared, for estimates at this distance from the null."""
    df = None
    if use_f:
        statistic, df = tested.as_f(statistic, rank, matrix)
    if tested.event is None or not rank:
        tail = special.fdtrc(rank, df, statistic) if use_f else special.chdtrc(rank, statistic)
        return _JointTest(statistic, rank, df, tail)
    # The estimates would reach the hypothesis along the contrast that is farthest from it.
    principal = principal_contrasts(_joint_covariance(tested, matrix))
    farthest = (principal @ distance) @ principal @ matrix[:, tested.support]
    length = np.sqrt(statistic * (rank if use_f else 1))
    (tail,) = pvalue(np.array([length]), df, tested.truncation(farthest[None]), rank)
    return _JointTest(statistic, rank, df, tail)


def wald_test(
    results: Any,
    tested: Estimated,
    r_matrix: Any,
    cov_p: Any,
    invcov: Any,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool,
) -> Any:
    """Test linear hypotheses jointly."""
    matrix, constants = _constraints(tested, r_matrix)
    distance = matrix @ tested.values - constants[:, 0]
    if invcov is not None:
        statistic = float(distance @ np.atleast_2d(invcov) @ distance)
        rank = len(matrix)
    elif tested.rubin is not None and cov_p is None:
        statistic, rank = chi_squared(distance, _joint_covariance(tested, matrix))
    else:
        statistic, rank = chi_squared(distance, results.cov_params(matrix, cov_p=cov_p))
    if rank < len(matrix):
        message = f"Only {rank} of the {len(matrix)} constraints can be tested, and count."
        warn(message, ValueWarning)
    if cov_p is not None or invcov is not None:  # the user's covariance knows of no selection
        tested = replace(tested, event=None)
    use_f = tested.use_t if use_f is None else use_f
    test = _joint_test(tested, matrix, distance, statistic, df_constraints or rank, use_f)
    value = np.atleast_2d(test.statistic) if scalar is False else float(test.statistic)
    if use_f:
        result = ContrastResults(F=value, df_denom=test.df, df_num=test.rank)
    else:
        law = {"distribution": "chi2", "dist_args": (test.rank,), "df_denom": test.rank}
        result = ContrastResults(chi2=value, statistic=value, **law)
    result.pvalue = np.squeeze(test.pvalue)
    return result


def term_tests(tested: Estimated, sets: Mapping[str, Sequence[int]]) -> dict[str, _JointTest]:
    """Test each set of columns that has any in the support."""
    kept = set(tested.support.tolist())
    tests = {}
    for name, columns in sets.items():
        present = [j for j in columns if j in kept]
        if present:
            tests[name] = _test_zero(
                tested, np.equal.outer(present, np.arange(len(tested.names))) * 1.0
            )
    return tests


def _test_zero(tested: Estimated, matrix: Array) -> _JointTest:
    distance = matrix @ tested.values
    statistic, rank = chi_squared(distance, _joint_covariance(tested, matrix))
    return _joint_test(tested, matrix, distance, statistic, rank, tested.use_t)


def wald_test_terms(
    tested: Estimated,
    terms: Sequence[Term],
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: Any,
) -> Any:
    """Test each term. A dropped term's row is NaN."""
    sets: dict[str, Sequence[int]] = {
        term.name: term.columns for term in terms if len(term.columns) > 1 or not skip_single
    }
    for part in combine_terms or ():
        sets[part] = [j for term in terms if part in term.name for j in term.columns]
    rows = {name: _JointTest(np.nan, len(columns), None, np.nan) for name, columns in sets.items()}
    rows |= term_tests(tested, sets)
    for name, matrix in extra_constraints or ():
        rows[name] = _test_zero(tested, _constraints(tested, matrix)[0])
    header = ["statistic", "df_constraint", "df_denom", "pvalue"]
    table = pd.DataFrame(list(rows.values()), list(rows), header).astype({"df_denom": float})
    table = table[["statistic", "pvalue", "df_constraint", "df_denom"]]
    if tested.use_t:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))


def t_test_pairwise(
    results: LikelihoodModelResults,
    fit: Fit,
    term_name: str,
    method: str,
    alpha: float,
    factor_labels: Any,
) -> Any:
    """Compare all pairs of a factor's levels."""
    labels = fit.labels
    terms = find_columns([term_name], (), labels.terms, "term_name")
    name, columns = next(iter(terms.items()))
    if len(terms) > 1 or (factor := fit.specification.reader.factor(name)) is None:
        raise ValueError(
            f"t_test_pairwise needs a single factor of a formula, not {listing(terms)}."
        )
    levels, coding = factor
    if factor_labels is not None and len(levels := list(factor_labels)) != len(coding):
        raise ValueError(f"factor_labels must have {len(coding)} labels, one for each level.")
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((len(first), len(results.params)))
    contrasts[:, list(columns)] = coding[second] - coding[first]
    names = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second)]
    with np.errstate(divide="ignore"):  # Šidák's adjustment takes the logarithm of 1 - p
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
        pair = matrix[:, fit.estimates.support], uncertainty.coefficients
        return uncertainty.rubin.as_f(statistic, rank, *pair, fit.options.cov_type == "cluster")
    if uncertainty.cov_gradient is None:
        return hotelling(statistic, rank, float(fit.estimates.contrast_df(matrix).min()))
    if uncertainty.unadjusted is not None:
        contrasts = matrix[:, fit.estimates.support]
        root = contrasts @ uncertainty.unadjusted
        whitened = principal_contrasts(root @ root.T) @ contrasts
        return kenward_roger_f(statistic, whitened @ uncertainty.cov_gradient @ whitened.T)
    independent = principal_contrasts(_covariance(estimated(fit), matrix, None, None)) @ matrix
    return statistic / rank, pooled_df(fit.estimates.contrast_df(independent))


def _joint_covariance(tested: Estimated, matrix: Array) -> Array:
    """Return the covariance of contrasts that a joint test takes."""
    if tested.rubin is None:
        return _covariance(tested, matrix, None, None)
    return tested.rubin.joint(matrix[:, tested.support], tested.root)[0]


def _covariance(tested: Estimated, r_matrix: Any, column: Any, other: Any) -> Any:
    """Return the covariance of the coefficients, of some of them, or of contrasts."""
    support = tested.support
    root = tested.root
    names = pd.Index(tested.names)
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


def _constraints(tested: Estimated, hypotheses: Any) -> tuple[Array, Array]:
    """Read hypotheses in any of statsmodels' forms, and warn of a dropped column in one."""
    names = list(tested.names)
    try:
        constraint = DesignInfo(names).linear_constraint(hypotheses)
    except PatsyError as error:
        raise ValueError(f"Cannot read the hypothesis: {error}") from None
    dropped = np.setdiff1d(np.flatnonzero(constraint.coefs.any(axis=0)), tested.support)
    if len(dropped):
        warn(f"The hypothesis involves {listing(names[j] for j in dropped)}, {tested.lacking}")
    return constraint.coefs, constraint.constants


# --------------------------------------------------------------------------------------------------
# The methods for linear hypotheses, which a fit and its debiased results share.


class WaldTests:
    """They test the estimates of ``tidy()``, with the errors of the summary."""

    def _estimated(self) -> Estimated:
        raise NotImplementedError

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates in ``tidy()``, with zeros where dropped.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As in statsmodels. `column` also takes names.

        Returns
        -------
        DataFrame or ndarray
            Beyond 3,000 columns, the whole matrix is a sparse DataFrame.
        """
        return cov_params(self, self._estimated(), r_matrix, column, scale, cov_p, other)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, as the summary tests each coefficient.

        Parameters
        ----------
        r_matrix, cov_p, use_t
            As in statsmodels: a string such as ``"age = 0"``, a matrix, or a pair.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return t_test(self, self._estimated(), r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as the summary tests a whole term.

        Parameters
        ----------
        r_matrix, cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels. Hypotheses that others imply are not counted.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald_test(
            self, self._estimated(), r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )
