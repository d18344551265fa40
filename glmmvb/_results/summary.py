"""The summary of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..families import Family
from .tables import Summary, number, p_value

if TYPE_CHECKING:
    from .results import BayesAdaptiveLassoGLMMResults as Results

_SHORT = 20  # columns up to which the dropped ones are listed


def summarize(results: "Results", alpha: float, show_dropped: bool | None) -> Summary:
    """Return the model block, the coefficients, the random effects and the notes."""
    estimates, labels = results._estimates, results.model._labels
    title = "Bayesian Adaptive Lasso GLMM" if estimates.penalized else "GLMM, Unpenalized Fit"
    summary = Summary(title)
    summary._add_facts(_facts(results))

    frame = results.summary_frame(alpha)
    kept = frame["selected"].to_numpy()
    show_dropped = len(frame) <= _SHORT if show_dropped is None else show_dropped
    header = ["", "Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows, redundant = [], set(estimates.redundant.tolist())
    for j in np.flatnonzero(kept | show_dropped):
        coef, error, z, p, low, high, shrinkage = frame.iloc[j, :7]
        cells = [number(coef), number(error), number(z, 2), p_value(p), number(low), number(high)]
        if not kept[j]:
            cells[:2] = "0", "redundant" if j in redundant else "dropped"
        extra = [f"{shrinkage:.3g}" if shrinkage else ""] * estimates.penalized
        rows.append([labels.columns[j], *cells, *extra])
    summary._add_table("Fixed effects", header + ["Shrinkage"] * estimates.penalized, rows)
    _add_random_effects(summary, results)

    if not show_dropped and not kept.all():
        summary.add_text(
            f"{(~kept).sum()} dropped columns are not shown; summary(show_dropped=True) lists them."
        )
    if results._after_selection:
        summary.add_text(
            "Standard errors allow for the random effects, but are conditional on the selection, "
            "so p-values are too small. For inference that allows for the selection, use debias()."
        )
    if estimates.penalized:
        summary.add_text("Kept coefficients are shrunk toward zero; refit() removes the shrinkage.")
    if not estimates.exact:
        summary.add_text("q(b) is approximate: the log-likelihood is a lower bound.")
    for kind, message in estimates.notes:
        summary.add_text(message if kind == "remark" else f"Warning: {message}")
    return summary


def ratios(frame: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Exponentiate a table of coefficients, for a link under which that has a meaning."""
    names = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "log": "rate_ratio"}
    if family.link not in names:
        raise ValueError(f"With the {family.link} link, exp(coef) is not a ratio of anything.")
    with np.errstate(over="ignore"):
        frame = frame.assign(
            **{name: np.exp(frame[name]) for name in ("coef", "ci_lower", "ci_upper")}
        )
    frame["std_err"] *= frame["coef"]
    return frame.rename(
        columns={"coef": "mean_ratio" if family.name == "gamma" else names[family.link]}
    )


def _facts(results: "Results") -> dict[str, str]:
    estimates, labels, family = results._estimates, results.model._labels, results.model.family
    facts = {"Dep. variable": labels.response, "Family": f"{family.name} ({family.link})"}
    if labels.success is not None:
        facts["Success"] = labels.success
    facts["No. observations"] = f"{results.nobs:.10g}"
    if labels.n_missing:
        facts["Rows dropped (missing)"] = str(labels.n_missing)
    if estimates.penalized:
        candidates = len(labels.columns) - (labels.intercept is not None)
        facts["Columns kept"] = f"{len(results.selected)} of {candidates}"
    if estimates.threshold is not None:
        facts["Threshold on |z|"] = f"{estimates.threshold:.2f}"
    facts |= {"Method": results.method, "q(b)": estimates.posterior.effects.label}
    facts["Converged"] = f"{'Yes' if results.converged else 'No'} ({results.n_iter} iterations)"
    facts |= {"Log-likelihood": number(results.llf, 2), "AIC": number(results.aic, 2)}
    facts |= {"BIC": number(results.bic, 2), "Scale": number(results.scale)}
    if results.theta is not None:
        facts["Theta"] = number(results.theta)
    return facts


def _add_random_effects(summary: Summary, results: "Results") -> None:
    labels, rows = results.model._labels, []
    width = max(map(len, labels.effects)) - 1
    for f, cov in enumerate(results.posterior.precision.cov):
        sd = np.sqrt(np.diag(cov))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.where(cov == 0, np.nan, cov / np.outer(sd, sd))
        for i, name in enumerate(labels.effects[f]):
            group = [labels.factors[f], name, str(len(labels.levels[f].codes))]
            below = ["" if np.isnan(value) else f"{value:.3f}" for value in correlation[i, :i]]
            rows.append([*group, number(cov[i, i]), number(sd[i]), *below, *[""] * (width - i)])
    header = ["Group", "Effect", "Levels", "Variance", "Std.Dev."]
    header += ["Corr." if width == 1 else f"Corr. {j + 1}" for j in range(width)]
    summary._add_table("Random effects", header, rows, labels=2)
