"""Check the arguments of ``debias``, run it, and warn of problems."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._progress import counted, hidden
from ..._specification.labels import find_columns
from ..._util import check_choice, listing, within_memory
from ..._vcov.wald import critical_value
from ..._warnings import warn
from ..fit import Fit
from ..imputed import attenuation_notes
from .double_selection import double_selection
from .imputed import pool_debiased
from .results import ERRORS, DebiasResults
from .term_fits import TermFits


def debias(
    fit: Fit, terms: Any, cov_type: str | None, adjust: str | None, alpha: float
) -> DebiasResults:
    """Return what the method of that name does."""
    check_choice("cov_type", cov_type, (None, "model", "cluster"))
    if cov_type is None:
        trusted = not fit.options.robust or fit.options.cov_type == "cluster"
        cov_type = fit.options.cov_type if trusted else "wider"
    check_choice("adjust", adjust, (None, *multitest_alias))
    critical_value(alpha)
    design, labels = fit.design, fit.labels
    if terms is None:
        wanted = {t.name: t.columns for t in design.terms if not labels.is_intercept(t.columns)}
    else:
        wanted = find_columns(terms, design.names, design.terms, "terms")
    if not wanted:
        raise ValueError("There is no term to debias.")
    with within_memory("A fit"):
        fits = TermFits(fit, cov_type)
        left_out = [name for name, columns in wanted.items() if np.isin(columns, fits.banned).any()]
        wanted = {name: columns for name, columns in wanted.items() if name not in left_out}
        ban = f"The updater of q(λ) bans {listing(left_out)} from the model"
        if left_out and (terms is not None or not wanted):
            raise ValueError(f"{ban}, so debias() cannot estimate it.")
        found = double_selection(fits, wanted)
        if others := fit.each[1:]:
            each = [found]
            for own in counted("Imputations", others):
                with hidden():
                    each.append(double_selection(TermFits(own, cov_type), wanted))
            names = {term: [design.names[j] for j in own] for term, own in wanted.items()}
            found = pool_debiased(each, names)
    problems = [
        f"In the fit for {listing(names)}: {text}" for text, names in found.problems.items()
    ]
    for message in problems:
        warn(message, EstimationWarning)
    clusters = f" The clusters are {listing(c.name for c in design.clusters)}."
    notes = [
        "Each term is refitted without a penalty, beside the columns selected for the response and "
        "those that predict the term. The results hold for terms that were named in advance.",
        f"Standard errors are {ERRORS[cov_type]}." + clusters * bool(design.clusters),
        *[f"{ban}, so it is neither estimated nor controlled for."] * bool(left_out),
        *[f"P-values are adjusted by the method {adjust!r}."] * (adjust is not None),
        *[f"{len(fit.each)} imputations are pooled by Rubin's rules."] * bool(others),
        *problems,
    ]
    if others:
        asked = np.concatenate(list(wanted.values()))
        notes += [note.message for note in attenuation_notes(fit.specification.designs, asked)]
    columns, tests = _adjusted(found.columns, adjust), _adjusted(found.terms, adjust)
    return DebiasResults(fit, found._replace(columns=columns, terms=tests), cov_type, alpha, notes)


def _adjusted(tests: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method is None:
        return tests
    tests = tests.assign(pvalue_adj=np.nan)
    if (valid := tests["pvalue"].notna()).any():
        tests.loc[valid, "pvalue_adj"] = multipletests(tests["pvalue"][valid], method=method)[1]
    return tests
