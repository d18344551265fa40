"""Check the arguments that are not data, and those that name clusters or further predictors."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families as statsmodels_families

from .. import families
from .._conflicts import PROCESS, RESIDUAL, SPLIT_SERIES, conflict
from .._data.frame import Frame, align
from .._data.hints import family_hint, keyword_hint
from .._data.values import Values, as_numbers, classify
from .._design.design import MAX_CLUSTERINGS, Design, Grouping
from .._random.structure import parent_codes
from .._util import Array, check_choice, listing, suggest
from ..families import Family
from ..families._base import has_intercept, is_built_in
from ..families._parameter import DISPERSION, ZERO, parts_of
from ..updaters import Updater
from ..updaters._updaters import factor_of
from .specification import Labels, Layout, Specification

# --------------------------------------------------------------------------------------------------
# Check the arguments that are not data.

_BY_NAME: dict[str, type[Family]] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "quasipoisson": families.QuasiPoisson,
    "negativebinomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "ordinal": families.Ordinal,
    "beta": families.Beta,
    "betabinomial": families.BetaBinomial,
    "tweedie": families.Tweedie,
    "student": families.Student,
    "cox": families.Cox,
    "weibull": families.Weibull,
    "lognormal": families.LogNormal,
}
_OTHER_NAMES = {"normal": "gaussian", "nbinom2": "negativebinomial", "logistic": "binomial"}
_OTHER_NAMES |= {"t": "student", "studentt": "student", "coxph": "cox"}


def read_family(family: Any) -> Family:
    """Turn a name, a statsmodels family or one of ours into one of ours."""
    if isinstance(family, type) and issubclass(family, Family | statsmodels_families.Family):
        family = family()
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        key = "".join(filter(str.isalnum, family.lower()))
        key = _OTHER_NAMES.get(key, key)
        if key not in _BY_NAME:
            raise ValueError(
                f"Unknown family {family!r}; the families are {', '.join(_BY_NAME)}. "
                + family_hint(key, _BY_NAME)
            )
        return _BY_NAME[key]()
    if not isinstance(family, statsmodels_families.Family):
        raise TypeError(f"family must be a name or a family, not {type(family).__name__}.")
    name = type(family).__name__
    link = type(family.link).__name__
    if name.lower() not in _BY_NAME:
        raise ValueError(f"The {name} family is not supported; these are: {', '.join(_BY_NAME)}.")
    links = ("logit", "probit", "cloglog") if name == "Binomial" else (_BY_NAME[name.lower()].link,)
    if link.lower() not in links:
        raise ValueError(f"The {link} link is not supported for {name}; use {' or '.join(links)}.")
    if name == "Tweedie":
        return families.Tweedie(family.var_power)
    return families.Binomial(link.lower()) if name == "Binomial" else _BY_NAME[name.lower()]()


def read_updaters(updaters: Iterable[Updater] | Updater | None) -> tuple[Updater, ...]:
    """Check that these are updaters, at most one for each factor."""
    if updaters is None:
        return ()
    given = tuple(updaters) if isinstance(updaters, Iterable) else (updaters,)
    for updater in given:
        factor = factor_of(updater)
        if factor is None:
            raise TypeError(
                "updaters must hold instances of a factor's class, such as a subclass of "
                f"ShrinkageUpdater, not {updater!r}."
            )
        if sum(factor_of(other) == factor for other in given) > 1:
            raise ValueError(f"There is more than one updater for the {factor}.")
    return given


def read_rule(robust: Any, fdr: Any) -> dict[str, Any]:
    """Return the options that choose the rule of the selection."""
    check_choice("robust", robust, (True, False))
    if fdr is not None and not (isinstance(fdr, Real) and 0 < float(fdr) < 1):
        raise ValueError(f"fdr must be a number between 0 and 1, such as 0.1, not {fdr!r}.")
    return {"robust": bool(robust), "fdr": fdr and float(fdr)}


def read_errors(reml: Any, cov_type: Any, layout: Layout) -> dict[str, Any]:
    """Check the options that decide the standard errors."""
    check_choice("reml", reml, (None, True, False))
    check_choice("cov_type", cov_type, ("model", "cluster"))
    names = tuple(factor.name for factor in layout.clusters)
    return {"reml": None if reml is None else bool(reml), "cov_type": cov_type, "cluster": names}


def read_start(start_params: Any, names: tuple[str, ...]) -> Array:
    """Return one finite starting value for each column."""
    if hasattr(start_params, "index") and set(getattr(start_params, "keys", tuple)()) == set(names):
        start_params = start_params[list(names)]
    start = np.array(start_params, dtype=float)
    if start.shape != (len(names),) or not np.isfinite(start).all():
        raise ValueError(f"start_params must be {len(names)} finite numbers, one for each column.")
    return start


def refuse_unknown(function: Callable[..., Any], unknown: dict[str, Any], model: Any) -> None:
    """Raise a TypeError that shows the way, for keywords that a method of `model` lacks."""

    def keywords(method: Callable[..., Any]) -> set[str]:
        return set(inspect.signature(method).parameters) - {"self", "unknown"}

    for name in unknown:
        calls = {"fit()": model.fit, "from_formula()": model.from_formula, "the constructor": model}
        hint = keyword_hint(name, keywords(function), {c: keywords(m) for c, m in calls.items()})
        raise TypeError(f"Unexpected keyword argument {name!r}. {hint}".rstrip())


# --------------------------------------------------------------------------------------------------
# The further predictors of a model: their keywords, and their columns in the design.

_SUFFIX = "_formula"
_WHICH_HAVE = {
    ZERO: "a probability of zero. Use families.ZeroInflated or families.Hurdle",
    DISPERSION: "a dispersion. For counts there is 'negativebinomial', also as the base of a "
    "zero-inflated or a hurdle family, and for successes 'betabinomial'",
}


def own_keywords(family: Any) -> set[str]:
    """Return the keyword of each further predictor that a family can have."""
    return {part + _SUFFIX for part in parts_of(read_family(family))}


def part_formulas(keywords: Mapping[str, Any]) -> dict[str, str]:
    """Return the formula of each further predictor among the model's keywords."""
    given = (key for key in keywords if key.endswith(_SUFFIX) and keywords[key] is not None)
    return {key.removesuffix(_SUFFIX): keywords[key] for key in given}


def check_parts(family: Family, parts: Sequence[str]) -> None:
    """Refuse a formula for a part that the family lacks."""
    for part in parts:
        if part not in parts_of(family):
            what = f"Parameter(..., predictor={part!r})"
            what = _WHICH_HAVE[part] if is_built_in(family) else f"a {what} in its class"
            raise ValueError(f"{part}{_SUFFIX} does not work with the {family.name} family, which "
                             f"lacks {what}.")  # fmt: skip
        if not has_intercept(family):
            raise ValueError(f"{part}{_SUFFIX} does not work with an ordinal or a Cox model.")


def offset_table(offsets: Sequence[Sequence[Values]], n: int) -> Array:
    """Add up the offsets of each part, and return them as rows by parts."""
    totals = (
        sum((as_numbers(v).data[:, 0] for v in offset_values), np.zeros(n))
        for offset_values in offsets
    )
    return np.column_stack(list(totals))


def with_parts(labels: Labels, design: Design) -> Labels:
    """Return the labels with the columns and the terms of the design's further predictors."""
    return replace(labels, columns=design.names, terms=design.terms, parts=design.parts)


# --------------------------------------------------------------------------------------------------
# Read the `cluster` argument of a fit: the units that are taken to be independent.


def with_clusters(model: Specification, cluster: Any, table: Frame | None) -> Specification:
    """Return the model with these clusters; with None, the default ones.

    `table` is that of the formula, while the model still has it.
    """
    if cluster is None:
        clusters = []
    elif isinstance(cluster, str):
        clusters = [_named(model, cluster, table)]
    elif _are_names(cluster):
        clusters = [_named(model, name, table) for name in dict.fromkeys(cluster)]
    else:
        columns = pd.DataFrame(_in_fitted_rows(model, cluster, table)).items()
        clusters = [_clusters(n if isinstance(n, str) else "cluster", c) for n, c in columns]
    if len(clusters) > MAX_CLUSTERINGS:
        raise ValueError(f"cluster takes up to {MAX_CLUSTERINGS} columns, not {len(clusters)}.")
    series = model.layout.series
    if series:
        groups = model.layout.groupings[series.factor]
        if clusters and all(parent_codes(groups, cluster) is None for cluster in clusters):
            raise conflict(PROCESS if series.latent else RESIDUAL, SPLIT_SERIES, factor=groups.name)
    return model.with_designs(
        [replace(design, clusters=tuple(clusters)) for design in model.designs]
    )


def _are_names(cluster: Any) -> bool:
    is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) <= MAX_CLUSTERINGS + 1
    return is_short and all(isinstance(name, str) for name in cluster)


def _named(model: Specification, name: str, table: Frame | None) -> Grouping:
    for grouping in model.layout.groupings:
        if grouping.name == name:
            return _clusters(name, pd.Series(grouping.codes))
    if table is None:
        raise ValueError(
            f"cluster names {name!r}, but this model has no table, and its grouping factors are "
            f"{listing(model.labels.factors)}.{suggest(name, model.labels.factors)} Pass the "
            "column's values."
        )
    column = table[name]
    if not (column.index.equals(table.index) and _has_its_order(model, table)):
        raise ValueError(
            f"The rows of the table have changed since the model was built, so {name!r} cannot "
            "be paired with them. Build the model again."
        )
    return _clusters(name, column.iloc[model.labels.fitted_rows])


def _has_its_order(model: Specification, table: Frame) -> bool:
    """Say whether the table still gives the groups that the model read from it."""
    labels = model.labels
    rows = model.labels.fitted_rows
    group_values = model.reader.groups_of(labels, table.as_pandas(), table.index, None)
    return all(
        values is None or np.array_equal(levels.find(values)[rows], grouping.codes)
        for values, levels, grouping in zip(group_values, labels.levels, model.layout.groupings)
    )


def _in_fitted_rows(model: Specification, values: Any, table: Frame | None) -> Any:
    """Take values for all the rows that were given, or for the fitted ones."""
    labels = model.labels
    index = model.labels.index
    assert index is not None
    if np.ndim(values) == 0:
        raise TypeError(f"cluster must be a column's name or its values, not {values!r}.")
    if table is not None and table.is_per_row(values):
        return table.align(values, "cluster").iloc[model.labels.fitted_rows]
    given = len(index) + len(labels.left_out)
    if not isinstance(values, pd.Series | pd.DataFrame) and len(values) == given:
        return align(values, pd.RangeIndex(given), "cluster").iloc[model.labels.fitted_rows]
    return align(values, index, "cluster")


def _clusters(name: str, column: pd.Series) -> Grouping:
    """Return a factor without random effects."""
    values = classify(name, column, labels=True)
    if values.missing.any():
        raise ValueError(
            f"The cluster {name!r} is missing in {values.missing.sum()} of the fitted rows. Fill "
            "it in, or leave those rows out."
        )
    levels, codes = np.unique(values.data, return_inverse=True)
    if len(levels) < 2:
        raise ValueError(f"The cluster {name!r} has a single level.")
    return Grouping(name, codes, len(levels), np.empty((len(codes), 0)), (), ())
