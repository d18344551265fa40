"""Plots of a fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from .._display.drawing import KEPT, canvas, intervals, kept_and_dropped, name_rows
from .._postfit import residuals
from .._postfit.fit import Fit
from .._postfit.tables import nearest_first, share_of_threshold
from .._util import check_choice
from .._vcov.wald import critical_value

_LEAST_SHARE = 1e-3  # of a threshold; a term with less is drawn here, to keep the axis short


def plot_coefficients(results: LikelihoodModelResults, fit: Fit, ax: Any, alpha: float) -> Any:
    """Plot the kept coefficients with their intervals."""
    frame = results.summary_frame(alpha).loc[results.selected]
    ax = canvas(ax, max(len(frame), 1))
    intervals(ax, *(frame[name].to_numpy() for name in ("coef", "ci_lower", "ci_upper")))
    name_rows(ax, frame.index, "Kept columns")
    is_conditional = fit.after_selection and not fit.options.debiased
    condition = ", conditional on the selection" if is_conditional else ""
    ax.set_xlabel(f"Coefficient with {100 * (1 - alpha):g}% interval{condition}")
    candidates = len(results.params) - len(fit.labels.intercepts)
    ax.set_title(f"{len(frame):,} of {candidates:,} columns kept")
    return ax.figure


def plot_shrinkage(results: LikelihoodModelResults, fit: Fit, ax: Any) -> Any:
    """Plot why each candidate is in or out: its statistic as a multiple of its threshold."""
    evidence = None if fit.estimates.evidence is None else results.evidence
    if evidence is None or not (evidence["threshold"] > 0).any():
        ax = kept_and_dropped(ax, _shrinkage_of_terms(results, fit))
        ax.set(xlabel="Shrinkage E[λ]", title="Shrinkage of each penalized term")
        return ax.figure
    evidence = nearest_first(evidence[evidence["threshold"] > 0])
    share = share_of_threshold(evidence).clip(_LEAST_SHARE)
    ax = kept_and_dropped(ax, evidence.assign(value=share))
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xlabel="Chi-squared / threshold", title="Evidence for each candidate")
    return ax.figure


def plot_random_effects(
    results: LikelihoodModelResults, ax: Any, factor: str | None, effect: str | None, alpha: float
) -> Any:
    """Plot one random effect of every group, sorted, with intervals (a caterpillar plot)."""
    if not results.random_terms:
        raise ValueError("The model has no random effects to plot.")
    factor = next(iter(results.random_terms)) if factor is None else factor
    check_choice("factor", factor, results.random_terms)
    term = results.random_terms[factor]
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


def plot_convergence(results: LikelihoodModelResults, ax: Any) -> Any:
    """Plot the objective at each iteration."""
    ax = canvas(ax)
    history = results.history
    history["objective"] -= history["objective"].tail(1).sum()
    ax.plot(history["objective"], "o-" if len(history) < 60 else "-", color=KEPT, markersize=4)
    entries = history[history["reentry"].astype(bool)]
    if len(entries):
        ax.plot(entries["objective"], "v", color="#c8501e", label="the selection was revised")
        ax.legend()
    ax.xaxis.get_major_locator().set_params(integer=True)
    state = "Converged" if results.converged else "Not converged"
    ax.set(
        xlabel="Iteration",
        ylabel="Objective less its final value",
        title=f"{state} after {len(history)} iterations",
    )
    return ax.figure


def plot_residuals(fit: Fit, ax: Any, seed: int) -> Any:
    """Plot randomized quantile residuals against normal quantiles."""
    values = np.sort(special.ndtri(residuals.quantile(fit, seed).clip(1e-15, 1 - 1e-15)))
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


def _shrinkage_of_terms(results: LikelihoodModelResults, fit: Fit) -> pd.DataFrame:
    """Return E[λ] as the ``value`` of each penalized term, the least first."""
    values = results.shrinkage.to_numpy()
    kept = results.params.to_numpy() != 0
    rows = [
        (term.name if whole else results.params.index[j], values[j], kept[j])
        for term in fit.labels.terms
        for whole in [fit.options.whole_terms]
        for j in ([max(term.columns, key=lambda j: values[j])] if whole else term.columns)
        if values[j] > 0
    ]
    table = pd.DataFrame(rows, columns=["name", "value", "selected"]).set_index("name")
    return table.astype({"selected": bool}).sort_values("value", kind="stable")
