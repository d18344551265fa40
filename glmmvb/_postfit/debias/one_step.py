"""Reach the fit for a term by one Newton step from the fit of the kept columns.

A fit for each of hundreds of terms takes minutes. Their controls are mostly without effect, so the
step is short, and as good as the fit. Where it is not, the term gets its own fit.
"""

from dataclasses import replace

import numpy as np

from ..._fit.estimates import collect
from ..._integrate.working_model import WorkingModel
from ..._numerics.linear_algebra import definite, inverse_cholesky, is_definite
from ..._util import Array
from ..._vcov.kenward_roger import (
    needs_kenward_roger,
)
from ..._vcov.sandwich import root_of_sum, score_variance
from ...updaters import State
from ..own_prior import state_with_candidates
from .errors import Errors, by_cluster, influence_columns, whitened
from .term_fits import Plan, TermEstimate, TermFits

_SECOND_STEP = 0.1  # standard errors, by which a further step may move an estimate
# Of the variance behind a term's error, which the step may explain beyond chance. It holds the
# variances fixed, so that the error is then too large by half of this.
_EXPLAINED = 0.1
_DEPENDENT = 1e-7  # of a column's information; with less left, a fit must sort out the columns


class OneStep:
    """The fit of the kept columns, from which the steps are taken."""

    def __init__(self, fits: TermFits) -> None:
        self.fits, self.base = fits, fits.refit(fits.kept)
        self._has_problems = bool(self.base.notes(fits.design.names))
        options = replace(fits.options, select="columns", heredity=False)
        estimates = collect(fits.design, self.base.fitted, None)
        self.state = state_with_candidates(fits.design, options, estimates)[0]
        self.working = WorkingModel.of(self.state.integral)
        self._eta = self.state.predictor()[0]
        self._here = self.state.density.log_density(self.state.problem.observed, self._eta)
        # The part of the kept coefficients' errors that comes from the variances.
        k = len(self.base.state.active)
        through_variances = self.base.matrix @ self.base.root[:k, k:]
        self._nuisance = np.zeros((len(fits.design.names), through_variances.shape[1]))
        self._nuisance[self.base.support] = through_variances

    def estimate(self, plan: Plan) -> tuple[TermEstimate, State] | None:
        """Return the targets' estimates and the state after the step; None if one is not enough."""
        columns = self.state.problem.columns
        support, size, df_fraction, kept_fraction = plan.choice
        if not (len(plan.targets) and np.isin(support, columns.source).all()):
            return None
        if self._has_problems:
            return None
        if needs_kenward_roger(self.working):  # the weights then follow each further column
            return None
        own, k = np.searchsorted(columns.source, support), len(support)
        _, origin, gradient, information = self.state.integral.expand(own)
        if not is_definite(information[:k, :k], _DEPENDENT):
            return None
        root = inverse_cholesky(information[:k, :k])
        step = root @ (gradient[:k] @ root)
        if step @ gradient[:k] - (k - len(self.base.support)) > _EXPLAINED * size:
            return None
        contrasts = self.fits.contrasts(plan.targets, *columns.to_user(own))
        subset = columns.subset(own)
        working_root = inverse_cholesky(definite(self.working.information(subset)))
        influence = influence_columns(self.working, subset, working_root, contrasts)
        root = contrasts @ root
        shift, absorbed = subset.dot(step), self.working.absorbed(subset) @ step
        change = self.working.residualize(shift[:, None], absorbed[:, None])[: len(shift), 0]
        second = self._remainder(change) @ influence[: len(shift)]
        if not (np.abs(second) <= _SECOND_STEP * np.linalg.norm(root, axis=1)).all():
            return None

        df, robust = np.full(len(root), max(size * (1 - kept_fraction), 1.0)), None
        root = np.hstack([root, self._nuisance[plan.targets]])
        if self.fits.cells is not None:
            robust = self._robust(influence, shift, root, df_fraction)
            if not (robust.df >= 1).all():
                return None
        # The variances are those of the kept columns' fit, and so is the correction for its df.
        root = root / np.sqrt(1 - kept_fraction)
        model = Errors(root, df, whitened(self.working, influence), clustered=False)
        coef = origin[:k] + step
        found = TermEstimate(
            plan.targets, contrasts @ coef, model, robust, self.fits.cov_type, df_fraction,
            support, b"step" + plan.targets.tobytes(), [],
        )  # fmt: skip
        return found, self.state.replace(coefficients=np.bincount(own, coef, columns.width))

    def _remainder(self, change: Array) -> Array:
        """Return each row's score after this change in its predictor, less the linear forecast."""
        moved = self.state.density.log_density(self.state.problem.observed, self._eta + change)
        return self.state.weights * (moved[1] - self._here[1] - self._here[2] * change)

    def _robust(self, influence: Array, shift: Array, root: Array, df_fraction: float) -> Errors:
        """Return CR2 for each target's own leverage. That of the controls is taken as even."""
        cells = self.fits.cells
        assert cells is not None
        scores = by_cluster(cells, self.working.scores(shift), influence)
        shares = cells.weighted(self.working.weights) @ influence**2
        expected = cells.sign @ shares
        variance, df = score_variance(cells, scores**2, shares / expected)
        error = np.linalg.norm(root, axis=1) * np.sqrt(variance / expected / (1 - df_fraction))
        root = root_of_sum(scores, cells.sign)
        root *= (error / np.linalg.norm(root, axis=1))[:, None]
        df = np.minimum(df, max(cells.fewest - 1, 1)) * np.isfinite(error)
        return Errors(root, df, scores, clustered=True)
