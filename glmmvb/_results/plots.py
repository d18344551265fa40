"""Plots of a fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._inference.wald import critical_value
from .._util import check_choice
from .drawing import KEPT, canvas, intervals, kept_and_dropped, name_rows
from .evidence import nearest_first, share_of_threshold
from .rows import TrainingRows
from .summary import Summaries

_LEAST_SHARE = 1e-3  # of a threshold; a term with less is drawn here, to keep the axis short


class Plots(Summaries, TrainingRows):
    """The plots of the results."""

    def plot_coefficients(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot the kept coefficients with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame = self.summary_frame(alpha).loc[self.selected]
        ax = canvas(ax, max(len(frame), 1))
        intervals(ax, *(frame[name].to_numpy() for name in ("coef", "ci_lower", "ci_upper")))
        name_rows(ax, frame.index, "Kept columns")
        condition = ", conditional on the selection" * self._after_selection
        ax.set_xlabel(f"Coefficient with {100 * (1 - alpha):g}% interval{condition}")
        candidates = len(self.params) - self.k_constant
        ax.set_title(f"{len(frame):,} of {candidates:,} columns kept")
        return ax.figure

    def plot_shrinkage(self, ax: Any = None) -> Any:
        """Plot why each candidate is in or out: its statistic as a multiple of its threshold.

        The kept terms are shown with the dropped ones that came nearest. A fit that has no
        thresholds, such as one with a fixed shrinkage, shows the E[λ] of each term.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        evidence = None if self._estimates.evidence is None else self.evidence
        if evidence is None or not (evidence["threshold"] > 0).any():
            ax = kept_and_dropped(ax, self._shrinkage_of_terms())
            ax.set(xlabel="Shrinkage E[λ]", title="Shrinkage of each penalized term")
            return ax.figure
        evidence = nearest_first(evidence[evidence["threshold"] > 0])
        share = share_of_threshold(evidence).clip(_LEAST_SHARE)
        ax = kept_and_dropped(ax, evidence.assign(value=share))
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(xlabel="Chi-squared / threshold", title="Evidence for each candidate")
        return ax.figure

    def _shrinkage_of_terms(self) -> pd.DataFrame:
        """Return E[λ] as the ``value`` of each penalized term, the least first."""
        values, kept = self.shrinkage.to_numpy(), self.params.to_numpy() != 0
        rows = [
            (term.name if whole else self.params.index[j], values[j], kept[j])
            for term in self._specification.labels.terms
            for whole in [self._options.whole_terms]
            for j in ([max(term.columns, key=lambda j: values[j])] if whole else term.columns)
            if values[j] > 0
        ]
        table = pd.DataFrame(rows, columns=["name", "value", "selected"]).set_index("name")
        return table.astype({"selected": bool}).sort_values("value", kind="stable")

    def plot_random_effects(
        self,
        ax: Any = None,
        *,
        factor: str | None = None,
        effect: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot one random effect of every group, sorted, with intervals (a caterpillar plot).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        factor, effect : str, optional
            The default is the first factor, and its first effect.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        factor = next(iter(self.random_terms)) if factor is None else factor
        check_choice("factor", factor, self.random_terms)
        term = self.random_terms[factor]
        effect = term.mean.columns[0] if effect is None else effect
        check_choice("effect", effect, term.mean.columns)
        order = np.argsort(-term.mean[effect].to_numpy())
        mean = term.mean[effect].to_numpy()[order]
        half = critical_value(alpha) * term.sd[effect].to_numpy()[order]
        ax = canvas(ax, len(mean))
        intervals(ax, mean, mean - half, mean + half)
        name_rows(ax, term.mean.index[order], "Groups by rank")
        ax.set_xlabel(f"Posterior mean with {100 * (1 - alpha):g}% interval")
        ax.set_title(f"Random effect {effect} of {factor}", parse_math=False)
        return ax.figure

    def plot_convergence(self, ax: Any = None) -> Any:
        """Plot the objective at each iteration.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax, history = canvas(ax), self.history
        history["objective"] -= history["objective"].tail(1).sum()
        ax.plot(history["objective"], "o-" if len(history) < 60 else "-", color=KEPT, markersize=4)
        entries = history[history["reentry"].astype(bool)]
        if len(entries):
            ax.plot(entries["objective"], "v", color="#c8501e", label="the selection was revised")
            ax.legend()
        ax.xaxis.get_major_locator().set_params(integer=True)
        state = "Converged" if self.converged else "Not converged"
        ax.set(
            xlabel="Iteration",
            ylabel="Objective less its final value",
            title=f"{state} after {len(history)} iterations",
        )
        return ax.figure

    def plot_residuals(self, ax: Any = None, *, seed: int = 0) -> Any:
        """Plot randomized quantile residuals against normal quantiles.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        seed : int, default 0

        Returns
        -------
        matplotlib.figure.Figure
        """
        values = np.sort(special.ndtri(self._quantile_residuals(seed).clip(1e-15, 1 - 1e-15)))
        expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        ax = canvas(ax)
        ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
        ax.plot(expected, values, "o", color=KEPT, markersize=2.5, rasterized=len(values) > 2000)
        ax.set(
            xlabel="Normal quantile",
            ylabel="Quantile residual",
            title="Randomized quantile residuals",
        )
        return ax.figure
