"""Read the variables at whose values means are taken."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.levels import match
from .covariates import Covariates, rounded

_POINTS = 101  # of a curve
_FEW = 20  # values of a number, up to which it can be a visit or a subgroup

Settings = dict[str, pd.Series]  # each variable's values, by their labels


def categories(covariates: Covariates, name: str, most: int = 2) -> pd.Series | None:
    """Return a factor's values, or those of a number that has at `most` so many."""
    if (levels := covariates.levels(name)) is not None:
        return levels.values.set_axis(levels.labels)
    if (numbers := covariates.numbers(name)) is None:
        dates = pd.Index(covariates.column(name).dropna().unique()).sort_values()
        return dates.to_series() if len(dates) <= most else None
    values = np.unique(rounded(numbers[~np.isnan(numbers)]))
    if len(values) > most:
        return None
    return pd.Series(values, values if (values % 1).any() else values.astype(int))


def curve(covariates: Covariates, name: str) -> pd.Series:
    """Return points along the range of a number."""
    if (numbers := covariates.numbers(name)) is None:
        raise ValueError(
            f"{name!r} holds dates or a matrix. Make it a column of numbers to plot it."
        )
    points = np.linspace(np.nanmin(numbers), np.nanmax(numbers), _POINTS)
    return pd.Series(points, points)


def read_factors(covariates: Covariates, factor: Any) -> Settings:
    """Read the `factor` of ``marginal_means``."""
    found = {}
    for name in _names(covariates, factor):
        if (values := categories(covariates, name)) is None:
            raise ValueError(
                f"{name!r} is no factor and has more than two values. Use plot_effect or "
                "get_margeff for it, or make it a factor with C()."
            )
        found[name] = values
    if not found:
        raise ValueError("Name at least one factor.")
    return found


def read_by(covariates: Covariates, by: Any, taken: Settings) -> Settings:
    """Read the argument `by`, beside the variables that are `taken`."""
    given = dict.fromkeys(_names(covariates, [] if by is None or isinstance(by, Mapping) else by))
    given |= {covariates.find(name): by[name] for name in by} if isinstance(by, Mapping) else {}
    found = {}
    for name, wanted in given.items():
        if name in taken:
            raise ValueError(f"{name!r} is compared already, so it cannot be in by= too.")
        values = (
            categories(covariates, name, _FEW)
            if wanted is None
            else chosen(covariates, name, wanted)
        )
        if values is None:
            raise ValueError(
                f"{name!r} is no factor and has more than {_FEW} values. List some of them, in a "
                "dict from its name."
            )
        found[name] = values
    return found


def chosen(covariates: Covariates, name: str, wanted: Any) -> pd.Series:
    """Return the values of a variable that the user has named, by their labels."""
    labels = pd.Index(wanted if np.ndim(wanted) else [wanted]).unique()
    if (levels := covariates.levels(name)) is None:
        is_date = covariates.numbers(name) is None
        return pd.Series(pd.to_datetime(labels) if is_date else labels.to_numpy(float), labels)
    if len(unknown := labels[(places := match(levels.labels, labels)) < 0]):
        raise ValueError(f"{name!r} has no level {unknown.tolist()[0]!r}.")
    return levels.values.set_axis(levels.labels).iloc[places]


def _names(covariates: Covariates, given: Any) -> list[str]:
    """Return the variables of a name, of a list of names, or of a term such as ``a:b``."""
    if isinstance(given, str):
        parts = [given] if given in covariates.names else re.split(r":(?![^(]*\))", given)
        given = [part if part in covariates.names else part.strip() for part in parts]
    return list(dict.fromkeys(map(covariates.find, given)))
