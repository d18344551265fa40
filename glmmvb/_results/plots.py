"""Plots of a fit. Each stays readable with thousands of terms or groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._util import Array, check_choice, optional
from .prediction import critical_value
from .rows import quantile

if TYPE_CHECKING:
    from .results import BayesAdaptiveLassoGLMMResults as Results

_LABELLED = 40  # rows that can carry a name
KEPT, DROPPED = "#1f5fa8", "#9a9a9a"


def canvas(ax: Any, rows: int = 0) -> Any:
    """Return the given axes, or new ones that are tall enough for this many named rows."""
    if ax is not None:
        return ax
    height = 1.4 + 0.25 * max(rows, 4) if 0 < rows <= _LABELLED else 4.5
    pyplot = optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def name_rows(ax: Any, names: Any, what: str) -> None:
    """Label rows 0, 1, ... from the top, if they are few."""
    if len(names) <= _LABELLED:
        short = [text if len(text := str(name)) <= 40 else f"{text[:37]}..." for name in names]
        ax.set_yticks(range(len(names)), short, parse_math=False)
    else:
        ax.set_ylabel(f"{what} ({len(names):,})")
    ax.set_ylim(max(len(names), 1) * 1.01 - 0.4, -0.6 - 0.01 * len(names))


def _intervals(ax: Any, center: Array, low: Array, high: Array) -> None:
    rows, many = np.arange(len(center)), len(center) > 200
    ax.axvline(0, color="black", linewidth=0.8)
    alpha = float(np.clip(600 / max(len(center), 1), 0.06, 1))
    ax.hlines(
        rows, low, high, color=KEPT, linewidth=0.5 if many else 1.5, alpha=alpha, rasterized=many
    )
    ax.plot(
        center,
        rows,
        "o",
        color="#0b2545" if many else KEPT,
        markersize=1 if many else 4,
        rasterized=many,
    )


def coefficients(results: "Results", ax: Any, alpha: float) -> Any:
    frame = results.summary_frame(alpha).loc[results.selected]
    ax = canvas(ax, max(len(frame), 1))
    _intervals(ax, *(frame[name].to_numpy() for name in ("coef", "ci_lower", "ci_upper")))
    name_rows(ax, frame.index, "Kept columns")
    condition = ", conditional on the selection" * results._after_selection
    ax.set_xlabel(f"Coefficient with {100 * (1 - alpha):g}% interval{condition}")
    candidates = len(results.params) - results.k_constant
    ax.set_title(f"{len(frame):,} of {candidates:,} columns kept")
    return ax.figure


def shrinkage(results: "Results", ax: Any) -> Any:
    values, kept = results.shrinkage.to_numpy(), results.params.to_numpy() != 0
    rows = [
        (term.name if whole else results.params.index[j], values[j], kept[j])
        for term in results.model._labels.terms
        for whole in [results._grouped]
        for j in ([max(term.columns, key=lambda j: values[j])] if whole else term.columns)
        if values[j] > 0
    ]
    table = pd.DataFrame(rows, columns=["name", "value", "kept"]).sort_values(
        "value", kind="stable"
    )
    # The dropped terms all sit at one huge value, so a few stand for the rest.
    shown = table.head(max(int(table["kept"].sum()) + 5, 25))
    ax = canvas(ax, max(len(shown), 1))
    for state, label, color in ((True, "kept", KEPT), (False, "dropped", DROPPED)):
        where = np.flatnonzero(shown["kept"] == state)
        count = int((table["kept"] == state).sum())
        label += f" ({len(where)} of {count:,} shown)" if len(where) < count else f" ({count:,})"
        ax.plot(
            shown["value"].to_numpy()[where], where, "o", color=color, markersize=5, label=label
        )
    if len(shown):
        ax.set_xscale("log")
    name_rows(ax, shown["name"].tolist(), "Terms")
    ax.set(xlabel="Shrinkage E[λ]", title="Shrinkage of each penalized term")
    ax.legend()
    return ax.figure


def random_effects(
    results: "Results", ax: Any, factor: str | None, effect: str | None, alpha: float
) -> Any:
    factor = next(iter(results.random_terms)) if factor is None else factor
    check_choice("factor", factor, results.random_terms)
    term = results.random_terms[factor]
    effect = term.mean.columns[0] if effect is None else effect
    check_choice("effect", effect, term.mean.columns)
    order = np.argsort(-term.mean[effect].to_numpy())
    mean = term.mean[effect].to_numpy()[order]
    half = critical_value(alpha) * term.sd[effect].to_numpy()[order]
    ax = canvas(ax, len(mean))
    _intervals(ax, mean, mean - half, mean + half)
    name_rows(ax, term.mean.index[order], "Groups by rank")
    ax.set_xlabel(f"Posterior mean with {100 * (1 - alpha):g}% interval")
    ax.set_title(f"Random effect {effect} of {factor}", parse_math=False)
    return ax.figure


def convergence(results: "Results", ax: Any) -> Any:
    ax, history = canvas(ax), results.history
    history["objective"] -= history["objective"].tail(1).sum()
    ax.plot(history["objective"], "o-" if len(history) < 60 else "-", color=KEPT, markersize=4)
    entries = history[history["reentry"].astype(bool)]
    if len(entries):
        ax.plot(entries["objective"], "v", color="#c8501e", label="a dropped term came back")
        ax.legend()
    ax.xaxis.get_major_locator().set_params(integer=True)
    state = "Converged" if results.converged else "Not converged"
    ax.set(
        xlabel="Iteration",
        ylabel="Objective less its final value",
        title=f"{state} after {len(history)} iterations",
    )
    return ax.figure


def residuals(results: "Results", ax: Any, seed: int) -> Any:
    values = np.sort(special.ndtri(quantile(results, seed).clip(1e-15, 1 - 1e-15)))
    expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax = canvas(ax)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.plot(expected, values, "o", color=KEPT, markersize=2.5, rasterized=len(values) > 2000)
    ax.set(
        xlabel="Normal quantile", ylabel="Quantile residual", title="Randomized quantile residuals"
    )
    return ax.figure


def frequencies(shares: pd.Series, kept: Array, title: str, ax: Any) -> Any:
    ax = canvas(ax, max(len(shares), 1))
    for rows, label, color in ((kept, "kept in the fit", KEPT), (~kept, "dropped", DROPPED)):
        if rows.any():
            ax.barh(np.flatnonzero(rows), shares.to_numpy()[rows], color=color, label=label)
    name_rows(ax, shares.index, "Terms")
    ax.set(xlabel="Selection frequency", xlim=(0, 1), title=title)
    if len(shares):
        ax.legend(loc="lower right")
    return ax.figure
