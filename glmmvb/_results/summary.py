"""The summary of a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._inference.wald import critical_value
from .base import Base
from .tables import Summary, Table, facts_table, number, p_value, ratios, table

_SHORT = 20  # columns up to which the dropped ones are listed


class Summaries(Base):
    """The tables of a fit."""

    def summary(self, alpha: float = 0.05, *, show_dropped: bool | None = None) -> Summary:
        """Summarize the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        show_dropped : bool, optional
            List the dropped columns. By default they are listed in a model of up to
            20 columns, and counted in a larger one.

        Returns
        -------
        Summary
            Print it, or call ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        frame = self.summary_frame(alpha)
        show_dropped = len(frame) <= _SHORT if show_dropped is None else show_dropped
        parts = [
            facts_table(self._facts()),
            self._fixed_effects(frame, alpha, show_dropped),
            self._random_effects(),
            *self._family_parameters(),
        ]
        hidden = 0 if show_dropped else int((~frame["selected"]).sum())
        penalized = self._estimates.penalized
        title = "Bayesian Adaptive Lasso GLMM" if penalized else "GLMM, Unpenalized Fit"
        return Summary(title, parts, list(self._notes(hidden)))

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give an odds_ratio, rate_ratio, hazard_ratio or mean_ratio in place of coef,
            with its interval and its delta-method standard error.

        Returns
        -------
        DataFrame
            The columns coef, std_err, z, pvalue, ci_lower, ci_upper, shrinkage and
            selected. A dropped column has no standard error, test or interval. With
            ``reml=True`` or ``cov_type="cluster"`` there is also df, and z is a t statistic.
        """
        error = self.bse.replace(0, np.nan)
        half = critical_value(alpha, self._df) * error
        kept = np.isin(np.arange(len(error)), self._estimates.support)
        columns = {"coef": self.params, "std_err": error, "z": self.tvalues, "pvalue": self.pvalues}
        columns |= {"ci_lower": self.params - half, "ci_upper": self.params + half}
        frame = pd.DataFrame(columns | {"shrinkage": self.shrinkage, "selected": kept})
        if self.use_t:
            frame["df"] = self._df
        return ratios(frame, self.model.family) if exponentiate else frame

    def _facts(self) -> dict[str, str]:
        estimates, labels, family = self._estimates, self._specification.labels, self.model.family
        facts = {"Dep. variable": labels.response, "Family": f"{family.name} ({family.link})"}
        if labels.success is not None:
            facts["Success"] = labels.success
        facts["No. observations"] = f"{self.nobs:.10g}"
        if labels.n_missing:
            facts["Rows dropped (missing)"] = str(labels.n_missing)
        if estimates.penalized:
            candidates = len(labels.columns) - (labels.intercept is not None)
            facts["Columns kept"] = f"{len(self.selected)} of {candidates}"
        if estimates.slopes is not None:
            kept = estimates.slopes["selected"]
            facts["Random slopes kept"] = f"{kept.sum()} of {len(kept)}"
        if estimates.threshold is not None:
            facts["Threshold on |z|"] = f"{estimates.threshold:.2f}"
        facts |= {"Method": self.method, "q(b)": estimates.posterior.effects.label}
        facts["Converged"] = f"{'Yes' if self.converged else 'No'} ({self.n_iter} iterations)"
        if self.cov_type == "cluster":
            facts["Standard errors"] = "cluster-robust (CR2)"
        likelihood = "REML log-likelihood" if self.reml else "Log-likelihood"
        facts |= {likelihood: number(self.llf, 2), "AIC": number(self.aic, 2)}
        facts["BIC"] = number(self.bic, 2)
        if "scale" not in self._density.declared:  # a declared one has a row of its own
            facts["Scale"] = number(self.scale)
        if self.theta is not None and "theta" not in self._density.declared:
            facts["Theta"] = number(self.theta)
        return facts

    def _fixed_effects(self, frame: pd.DataFrame, alpha: float, show_dropped: bool) -> Table:
        estimates, labels = self._estimates, self._specification.labels
        kept = frame["selected"].to_numpy()
        tests = ["df", "t", "P>|t|"] if self.use_t else ["z", "P>|z|"]
        header = ["", "Coef.", "Std.Err.", *tests, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows, redundant = [], set(estimates.redundant.tolist())
        for j in np.flatnonzero(kept | show_dropped):
            coef, error, z, p, low, high, shrinkage = frame.iloc[j, :7]
            cells = [
                number(coef),
                number(error),
                *([number(frame["df"].iloc[j], 1)] if self.use_t else []),
                number(z, 2),
                p_value(p),
                number(low),
                number(high),
            ]
            if not kept[j]:
                cells[:2] = "0", "redundant" if j in redundant else "dropped"
            extra = [f"{shrinkage:.3g}" if shrinkage else ""] * estimates.penalized
            rows.append([labels.columns[j], *cells, *extra])
        return table("Fixed effects", header + ["Shrinkage"] * estimates.penalized, rows)

    def _random_effects(self) -> Table:
        labels, rows = self._specification.labels, []
        width = max(map(len, labels.effects)) - 1
        for f, cov in enumerate(self.posterior.precision.cov):
            sd = np.sqrt(np.diag(cov))
            with np.errstate(invalid="ignore", divide="ignore"):
                correlation = np.where(cov == 0, np.nan, cov / np.outer(sd, sd))
            for i, name in enumerate(labels.effects[f]):
                count = len(labels.levels[f].codes) - labels.levels[f].without_rows
                group = [labels.factors[f], name, str(count)]
                below = ["" if np.isnan(value) else f"{value:.3f}" for value in correlation[i, :i]]
                rows.append([*group, number(cov[i, i]), number(sd[i]), *below, *[""] * (width - i)])
        header = ["Group", "Effect", "Levels", "Variance", "Std.Dev."]
        header += ["Corr." if width == 1 else f"Corr. {j + 1}" for j in range(width)]
        return table("Random effects", header, rows, labels=2)

    def _family_parameters(self) -> Iterator[Table]:
        """Yield a table if the family declares parameters. The errors are by the delta method."""
        if (root := self._estimates.uncertainty.family) is not None:
            slopes = self._density.gradient(lambda near: np.array(list(near.named().values())))
            errors = np.linalg.norm(slopes.T @ np.nan_to_num(root), axis=1)
            errors[np.isnan(root).any(axis=1)] = np.nan
            entries = zip(self._density.named().items(), errors)
            rows = [[name, number(value), number(error)] for (name, value), error in entries]
            yield table("Family parameters", ["", "Estimate", "Std.Err."], rows)

    def _notes(self, hidden: int) -> Iterator[str]:
        estimates = self._estimates
        if hidden:
            yield f"{hidden} dropped columns are not shown; summary(show_dropped=True) lists them."
        if self._after_selection:
            yield (
                "Standard errors allow for the random effects, but are conditional on the "
                "selection, so p-values are too small. For inference that allows for the "
                "selection, use debias()."
            )
        if estimates.penalized:
            yield "Kept coefficients are shrunk toward zero; refit() removes the shrinkage."
        if estimates.slopes is not None and estimates.slopes["selected"].any():
            yield "The fixed term of a kept random slope stays, and is not shrunk."
        for factor, typical in zip(self._specification.labels.factors, estimates.diagonals):
            if typical is not None:
                yield (
                    f"The variance of {factor!r} multiplies its relatedness, whose diagonal "
                    f"averages {typical:.3g}."
                )
        if self.reml:
            yield "Compare REML's log-likelihood, AIC and BIC only between fits of the same terms."
        if not estimates.exact:
            yield "q(b) is approximate: the log-likelihood is a lower bound."
        for kind, message in estimates.notes:
            yield message if kind == "remark" else f"Warning: {message}"
