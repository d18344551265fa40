"""What all plots share. They stay readable with thousands of terms or groups."""

from typing import Any

import numpy as np
import pandas as pd

from .._util import Array, optional

_LABELLED = 40  # rows that can carry a name
_ROWS, _LEAST_DROPPED = 20, 5  # dropped terms fill a plot up to these rows, and some always show
_DECADES = 1000  # a span of a log axis, within which 2 and 5 get a label too
_ACROSS = 60  # characters that fit along an axis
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
        ax.set_yticks(range(len(names)), list(map(_short, names)), parse_math=False)
    else:
        ax.set_ylabel(f"{what} ({len(names):,})")
    ax.set_ylim(max(len(names), 1) * 1.01 - 0.4, -0.6 - 0.01 * len(names))


def intervals(ax: Any, center: Array, low: Array, high: Array) -> None:
    """Draw a point and an interval in each row."""
    rows = np.arange(len(center))
    many = len(center) > 200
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


def kept_and_dropped(ax: Any, terms: pd.DataFrame) -> Any:
    """Draw the ``value`` of the kept terms and of the first dropped ones, on a log scale."""
    kept = terms["selected"]
    shown = terms[kept | ((~kept).cumsum() <= max(_ROWS - kept.sum(), _LEAST_DROPPED))]
    ax = canvas(ax, max(len(shown), 1))
    for state, label, color in ((True, "kept", KEPT), (False, "dropped", DROPPED)):
        where = np.flatnonzero(shown["selected"] == state)
        count = int((kept == state).sum())
        label += f" ({len(where)} of {count:,} shown)" if len(where) < count else f" ({count:,})"
        ax.plot(
            shown["value"].to_numpy()[where], where, "o", color=color, markersize=5, label=label
        )
    if len(shown):
        ax.set_xscale("log")
        ticker = optional("matplotlib.ticker", "plot")
        ax.xaxis.set_major_formatter("{x:g}")
        if shown["value"].max() < _DECADES * shown["value"].min():
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    name_rows(ax, shown.index, "Terms")
    ax.legend()
    return ax


def curves(ax: Any, frame: pd.DataFrame, is_categorical: bool) -> None:
    """Draw predictions against the first level of their index, with curves for the others."""
    index = frame.index
    several = frame.index.nlevels > 1
    along = index.get_level_values(0)
    curve, labels = pd.factorize(
        index.droplevel(0).to_flat_index() if several else np.zeros(len(index))
    )
    position, x = pd.factorize(along, use_na_sentinel=False)
    for place, label in enumerate(labels):
        on_curve = curve == place
        color = f"C{place}" if several else KEPT
        mean, _, low, high = frame[on_curve].to_numpy().T
        label = ", ".join(map(str, label)) if index.nlevels > 2 else str(label)
        if is_categorical:
            at = position[on_curve] + (place - (len(labels) - 1) / 2) / (2 * len(labels))
            ax.vlines(at, low, high, color=color)
            ax.plot(at, mean, "o", color=color, markersize=5, label=label)
        else:
            ax.fill_between(along[on_curve], low, high, color=color, alpha=0.2, linewidth=0)
            ax.plot(along[on_curve], mean, color=color, label=label)
    if is_categorical:
        step = len(x) // _LABELLED + 1
        names = [_short(name) for name in x[::step]]
        turn = 90 * (len(names) * max(map(len, names)) > _ACROSS)
        ax.set_xticks(range(0, len(x), step), names, rotation=turn, parse_math=False)
        ax.set_xlim(-0.5, len(x) - 0.5)
    if several:
        legend = ax.legend(title=", ".join(filter(None, index.names[1:])))
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)


def _short(name: object) -> str:
    return text if len(text := str(name)) <= 40 else f"{text[:37]}..."
