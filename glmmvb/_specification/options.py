"""Check the arguments that are not data."""

import inspect
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
from statsmodels.genmod import families as statsmodels_families

from .. import families
from .._data.hints import family_hint, keyword_hint
from .._design.design import Design
from .._util import Array, check_choice
from ..families import Family
from ..updaters import Updater
from ..updaters._updaters import factor_of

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
        if (key := _OTHER_NAMES.get(key, key)) not in _BY_NAME:
            raise ValueError(
                f"Unknown family {family!r}; the families are {', '.join(_BY_NAME)}. "
                + family_hint(key, _BY_NAME)
            )
        return _BY_NAME[key]()
    if not isinstance(family, statsmodels_families.Family):
        raise TypeError(f"family must be a name or a family, not {type(family).__name__}.")
    name, link = type(family).__name__, type(family.link).__name__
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
        if (factor := factor_of(updater)) is None:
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


def read_errors(reml: Any, cov_type: Any, design: Design) -> dict[str, Any]:
    """Check the options that decide the standard errors."""
    check_choice("reml", reml, (None, True, False))
    check_choice("cov_type", cov_type, ("model", "cluster"))
    names = tuple(factor.name for factor in design.clusters)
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
