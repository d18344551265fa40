"""The tables of a fit beside its coefficients: the evidence, the random effects and the smooths."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design.design import kept_effects, term_names
from .._io.files import RecordedWithPandas
from .._specification.specification import Labels, plain_name
from .._util import Array
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# The table of each term's evidence.

_COLUMNS = (
    "df", "statistic", "design_effect", "threshold", "selected", "df_denom", "pvalue", "fmi",
    "nobs",
)  # fmt: skip


def evidence_table(figures: dict[str, Array], labels: Labels, support: Array) -> pd.DataFrame:
    """Name the rows of `Estimates.evidence`, and add the terms that the fit could not weigh."""
    owner = figures["term"].tolist()
    count = len(figures["df"])
    left_out = [
        list(term.columns)
        for term in labels.terms
        if not labels.is_intercept(term.columns) and max(owner[j] for j in term.columns) < 0
    ]
    owner = np.array(owner, dtype=int)
    for place, columns in enumerate(left_out):
        owner[columns] = count + place
    terms, first = np.unique(owner, return_index=True)
    terms = terms[np.argsort(first)]
    terms = terms[terms >= 0]
    unknown = np.full(len(left_out), np.nan)
    table = {name: np.append(figures[name], unknown)[terms] for name in figures.keys() - {"term"}}
    table["df"] = np.nan_to_num(table["df"]).astype(int)
    table["selected"] = np.isin(terms, owner[support])
    # Results of earlier releases have no p-values.
    table = {name: table[name] for name in _COLUMNS if name in table}
    return pd.DataFrame(table, term_names(owner, terms, labels.columns, labels.terms))


def selectable_terms(labels: Labels, whole_terms: bool) -> dict[str, list[int]]:
    """Return the columns of each term but an intercept; without `whole_terms`, each is one."""
    terms = {term.name: list(term.columns) for term in labels.terms}
    if not whole_terms:
        terms = {name: [j] for j, name in enumerate(labels.columns)}
    return {name: columns for name, columns in terms.items() if not labels.is_intercept(columns)}


def slope_names(labels: Labels) -> list[str]:
    """Name the candidate slopes as a formula would."""
    return [f"({slope.name} | {labels.factors[slope.factor]})" for slope in labels.slopes]


def slope_table(figures: dict[str, Array], labels: Labels) -> pd.DataFrame:
    """Name the rows of `Estimates.slopes`."""
    return pd.DataFrame(figures, slope_names(labels), copy=True).astype({"df": int})


def share_of_threshold(evidence: pd.DataFrame) -> pd.Series:
    """Return each statistic over its threshold; where the method has none, over its df."""
    return evidence["statistic"] / evidence["threshold"].fillna(evidence["df"])


def nearest_first(evidence: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows by how far they got toward their thresholds, or past them."""
    return evidence.iloc[np.argsort(-share_of_threshold(evidence).to_numpy(), kind="stable")]


def evidence(fit: Fit) -> pd.DataFrame:
    """Return the table of ``results.evidence``: the fixed terms, then any candidate slopes."""
    figures = fit.estimates.evidence
    if figures is None:
        raise ValueError(
            "These results have no evidence, since the fit diverged or was saved by an earlier "
            "release. Fit the model again."
        )
    fixed = evidence_table(figures, fit.labels, fit.estimates.support)
    slopes = fit.estimates.slopes
    if slopes is None:
        return fixed
    return pd.concat([fixed, slope_table(slopes, fit.candidates.labels)])


# --------------------------------------------------------------------------------------------------
# The random effects of a fit, with their names.


@dataclass(frozen=True)
class RandomTerm(RecordedWithPandas):
    """The random effects of one grouping factor.

    Attributes
    ----------
    cov : DataFrame
        Their covariance matrix in the population.
    mean, sd : DataFrame
        The posterior mean and standard deviation of each group's effects.
    """

    cov: pd.DataFrame
    mean: pd.DataFrame
    sd: pd.DataFrame


def selected_slopes(fit: Fit) -> dict[str, list[str]]:
    """Return the names of the random slopes in the model, for each grouping factor."""
    labels = fit.labels
    return {
        factor: [name for name in names if name != intercept]
        for factor, names, intercept in zip(labels.factors, labels.effects, _intercepts(fit))
        if names
    }


def _intercepts(fit: Fit) -> list[str]:
    """Name each factor's random intercept. From arrays, it may have any name."""
    labels = fit.candidates.labels
    if not labels.slopes:
        return [
            "const" if "Intercept" not in effects else "Intercept" for effects in labels.effects
        ]
    none = np.zeros(len(labels.slopes), dtype=bool)
    left = kept_effects(list(map(len, labels.effects)), labels.slopes, none)
    return [names[places[0]] if names else "" for names, places in zip(labels.effects, left)]


def random_terms(fit: Fit) -> dict[str, RandomTerm]:
    """Return each grouping factor's covariance, and the posterior of its effects."""
    labels = fit.labels
    effects = fit.posterior.effects
    terms = {}
    for f, cov in enumerate(fit.posterior.precision.cov):
        if not cov.size:  # the groups of a series
            continue
        names = list(labels.effects[f])
        index = labels.levels[f].labels().rename(labels.factors[f])
        sd = np.sqrt(np.diagonal(effects.cov[f], axis1=1, axis2=2).clip(0))
        terms[labels.factors[f]] = RandomTerm(
            pd.DataFrame(cov, names, names),
            pd.DataFrame(effects.mean[f], index, names, copy=True),
            pd.DataFrame(sd, index, names),
        )
    return terms


# --------------------------------------------------------------------------------------------------
# The effective degrees of freedom of the smooths.


def edf(fit: Fit) -> pd.Series:
    """Return each smooth's effective df: 0 if it is dropped, and 1 for its line alone.

    As in mgcv, a slope that varies with x also counts its constant part.
    """
    terms = fit.labels.terms
    kept = set(fit.estimates.support.tolist())
    by_name = {}
    for term in terms:
        lines = [] if term.line is None else [terms[term.line]]
        if term.curves[:1] == (term.name,):  # and not a factor's level
            by = {name for name in plain_name(term.name) if not name.startswith("s(")}
            lines += [terms[m] for m in term.margins if plain_name(terms[m].name) == by]
        for name in term.curves:
            straight = sum(not kept.isdisjoint(other.columns) for other in lines)
            by_name[name] = straight + (fit.estimates.edf or {}).get(name, 0.0)
    return pd.Series(by_name, dtype=float, name="edf")
