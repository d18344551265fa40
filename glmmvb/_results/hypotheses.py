"""statsmodels' covariance and Wald tests, on the block of kept columns alone."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import sparse, special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from .._inference.wald import chi_squared, critical_value
from .._input.assemble import find_columns
from .._util import Array, listing
from .base import Base

_DENSE = 3_000  # columns up to which the covariance is a dense frame


class _Plain(LikelihoodModelResults):
    """The results as statsmodels' tests expect them: with an array for params."""

    # Its presence tells those tests that there is a covariance.
    cov_params_default = None

    def __init__(self, results: Base) -> None:
        super().__init__(results.model, results.params.to_numpy())
        self.df_resid, self.cov_params = results.df_resid, results.cov_params


class Hypotheses(Base):
    """The covariance, the intervals and the tests."""

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, with zeros where dropped.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As in statsmodels. `column` also takes names.

        Returns
        -------
        DataFrame or ndarray
            Beyond 3,000 columns, the whole matrix is a sparse DataFrame.
        """
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        cov = self._covariance(r_matrix, column, other)
        return cov if scale is None else cov * (scale / self.scale)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald intervals, conditional on the selection; both ends are 0 where dropped.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        cols : list of int or str, optional
            The columns to return.

        Returns
        -------
        DataFrame
        """
        half = critical_value(alpha) * self.bse
        table = pd.DataFrame({0: self.params - half, 1: self.params + half})
        return (
            table if cols is None else table.loc[list(find_columns(cols, table.index, (), "cols"))]
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, conditional on the selection.

        Parameters
        ----------
        r_matrix, cov_p, use_t
            As in statsmodels: a string such as ``"age = 0"``, a matrix, or a pair.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return _Plain(self).t_test(self._constraints(r_matrix), cov_p, use_t)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, conditional on the selection.

        Parameters
        ----------
        r_matrix, *args, scalar, **kwargs
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        pair = self._rescaled(self._constraints(r_matrix), args or kwargs)
        return _Plain(self).wald_test(pair, *args, scalar=scalar, **kwargs)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term, conditional on the selection. A dropped term's row is NaN.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels. The statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        names, estimates = self.params.index, self._estimates
        root, params = estimates.uncertainty.coefficients, self.params.to_numpy()
        terms = self._specification.labels.terms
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
                chi_squared(matrix @ params, self._covariance(matrix, None, None)),
                len(matrix),
            )
        table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df_constraint"])
        statistic, df = table["statistic"].to_numpy(float), table["df_constraint"].to_numpy(float)
        table.insert(1, "pvalue", special.chdtrc(df, statistic))
        return WaldTestResults(None, "chi2", None, table=table)

    def _covariance(self, r_matrix: Any, column: Any, other: Any) -> Any:
        """Return the covariance of the coefficients, of some of them, or of contrasts."""
        support, root = self._estimates.support, self._estimates.uncertainty.coefficients
        names = self.params.index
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

    def _constraints(self, hypotheses: Any) -> tuple[Array, Array]:
        """Read hypotheses in any of statsmodels' forms, and warn of a dropped column in one."""
        names = list(self.params.index)
        try:
            constraint = DesignInfo(names).linear_constraint(hypotheses)
        except PatsyError as error:
            raise ValueError(f"Cannot read the hypothesis: {error}") from None
        dropped = np.setdiff1d(
            np.flatnonzero(constraint.coefs.any(axis=0)), self._estimates.support
        )
        if len(dropped):
            warnings.warn(
                f"The hypothesis involves {listing(names[j] for j in dropped)}, which the fit "
                "dropped and treats as exactly 0. To test a dropped term, use debias().",
                ValueWarning,
                stacklevel=3,
            )
        return constraint.coefs, constraint.constants

    def _rescaled(self, pair: tuple[Array, Array], custom: Any) -> tuple[Array, Array]:
        """Put each constraint in standard errors, lest a pseudo-inverse lose one in tiny units."""
        if custom:
            return pair
        error = np.sqrt(np.diag(self._covariance(pair[0], None, None)))[:, None]
        error[error == 0] = 1.0
        return pair[0] / error, pair[1] / error
