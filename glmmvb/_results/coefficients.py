"""The table of coefficients, as numbers and as the summary prints it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._design.parts import part_of
from .._display.errors import KEYS, key_of
from .._display.summary import ratios
from .._display.table import Table, degrees, fraction, interval_header, number, p_value, table
from .._postfit.debias.inference import Inference, estimated_of
from .._postfit.fit import Fit
from .._postfit.hypotheses import wald
from .._util import Array, listing
from ..families._base import traits
from ..families._parts import link_name

_FEW_COLUMNS = 20  # up to which the redundant ones are listed
_SUBSTITUTES = 3  # that are named for one term


def _figures(fit: Fit, inference: Inference | None, alpha: float) -> dict[str, Array]:
    """Return the columns of ``summary_frame``."""
    estimated, params = estimated_of(fit, inference), fit.posterior.coefficients
    tests = wald.column_tests(estimated, alpha)
    kept = np.isin(np.arange(len(params)), fit.estimates.support)
    figures = {"coef": np.where(kept, np.nan, 0.0)}
    figures["coef"][estimated.support] = estimated.values[estimated.support]
    figures |= {name: tests[name] for name in ("std_err", "z", "pvalue", "ci_lower", "ci_upper")}
    figures |= {"shrinkage": fit.posterior.shrinkage.mean, "selected": kept}
    if estimated.use_t:
        figures["df"] = tests["df"]
    if "fmi" in tests:
        figures["fmi"] = tests["fmi"]
    if inference is not None and inference.columns is not None:
        figures |= {"shrunk": params, "clustered": kept.copy()}
        figures["clustered"][kept] = inference.columns["clustered"]
    return figures


def summary_frame(
    fit: Fit, inference: Inference | None, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    """Return the table of coefficients."""
    frame = pd.DataFrame(_figures(fit, inference, alpha), fit.labels.columns, copy=True)
    return ratios(frame, fit.options.family) if exponentiate else frame


def coefficient_tables(
    fit: Fit, inference: Inference | None, alpha: float, names: dict[str, str], show_all: bool
) -> Iterator[Table]:
    """Yield a table for each predictor, and a Cox model's hazard ratios.

    The columns of a curve have no meaning by themselves, and are left out.
    """
    figures, labels, family = _figures(fit, inference, alpha), fit.labels, fit.options.family
    shown = figures["selected"].copy()
    if show_all or len(shown) <= _FEW_COLUMNS:
        shown[fit.estimates.redundant] = True
    shown[[j for term in labels.terms if term.curves for j in term.columns]] = False
    was_selected = np.zeros(len(shown), dtype=bool)
    if inference is not None and inference.event is not None:
        was_selected[inference.event.support] = inference.event.term >= 0

    def name_of(j: int) -> str:
        return names.get(labels.columns[j], labels.columns[j])

    def cells(j: int) -> dict[str, str]:
        row = {name: values[j] for name, values in figures.items()}
        return {"": name_of(j)} | _cells(row, was_selected[j], alpha)

    captions = [f"{p.name.capitalize()} part: {link_name(family, p.name)}" for p in labels.parts]
    parts = part_of(labels.parts, np.arange(len(shown)))
    header = ["", *_cells(dict.fromkeys(figures, 0.0), False, alpha)]
    for place, caption in enumerate(["Fixed effects", *captions]):
        rows = [list(cells(j).values()) for j in np.flatnonzero(shown & (parts == place)).tolist()]
        yield table(caption, header, rows)

    if traits(family).baseline and len(kept := np.flatnonzero(shown & figures["selected"])):
        with np.errstate(over="ignore"):
            ratio = np.exp([figures[name] for name in ("coef", "ci_lower", "ci_upper")])
        rows = [[name_of(j), *map(number, ratio[:, j])] for j in kept.tolist()]
        header = ["", "Hazard ratio", *interval_header(alpha)]
        yield table("Hazard ratios, within groups", header, rows)


def _cells(row: dict[str, float], was_selected: bool, alpha: float) -> dict[str, str]:
    """Return a row's cells by their headings."""
    lower, upper = interval_header(alpha)
    cells = {"Coef.": number(row["coef"]), "Std.Err.": number(row["std_err"])}
    if not row["selected"]:
        cells = {"Coef.": "0", "Std.Err.": "redundant"}
    if "shrunk" in row:
        # The p-value of a selected term does not follow from its t, which is therefore left out.
        key = key_of(bool(row["clustered"]), row["std_err"])
        cells["Key"] = f"{key}+S" if key and was_selected else key
        if "df" in row:
            cells["df"] = degrees(row["df"])
        cells["P"] = p_value(row["pvalue"])
    elif "df" in row:
        cells |= {"df": degrees(row["df"], np.inf), "t": number(row["z"], 2)}
        cells["P>|t|"] = p_value(row["pvalue"])
    else:
        cells |= {"z": number(row["z"], 2), "P>|z|": p_value(row["pvalue"])}
    cells |= {lower: number(row["ci_lower"]), upper: number(row["ci_upper"])}
    if "shrunk" in row:
        cells["Shrunk"] = number(row["shrunk"]) if row["selected"] else ""
    if "fmi" in row:
        cells["FMI"] = fraction(row["fmi"])
    return cells


def substitutes(inference: Inference | None, names: dict[str, str]) -> Iterator[Table]:
    """Yield a table if other terms could take the place of a kept one."""
    sets = {} if inference is None else inference.credible_sets or {}
    rows = [
        [names.get(kept, kept), listing((names.get(n, n) for n in others), _SUBSTITUTES)]
        for kept, *others in sets.values()
        if others
    ]
    if rows:
        caption = "Dropped terms that could take a kept term's place (95% credible sets)"
        yield table(caption, ["Kept", "Could be replaced by"], rows, labels=2)


def legend(fit: Fit, inference: Inference | None) -> Iterator[str]:
    """Yield what the estimates and their errors are."""
    cov_type = fit.options.debiased
    if inference is not None and cov_type is not None:
        if inference.columns is None:
            yield from (note.message for note in inference.notes)
            return
        note = f"Coef. is debiased by double selection; predict() uses Shrunk. {KEYS[cov_type]}"
        if inference.event is not None:
            note += " +S, the interval and P allow for the term's own selection."
        yield note
    elif fit.estimates.penalized:
        yield (
            "Coefficients are shrunk, and p-values are conditional on the selection and too "
            "small: use refit() for estimates, debias() for tests."
        )
    elif fit.after_selection:
        yield "P-values are conditional on the selection and too small: use debias()."
