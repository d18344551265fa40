"""The two routes from what a user passes to a `Specification`: arrays, and a formula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._data.frame import Source
from .._design.design import Design
from .._design.parts import names_of
from .._fit.options import Options
from .._priors import Priors
from .._util import check_choice, within_memory
from ..families._base import has_intercept
from ..families._check import check_family
from ..families._density import observations
from ..families._ordinal import for_levels
from .candidate_slopes import SlopeRules
from .fields import check_names, fitted_family
from .from_arrays import from_arrays
from .from_formula import from_formula
from .intercept import without_intercept
from .labels import Labels
from .mundlak import split_at_means
from .options import read_family
from .parts import check_parts, part_formulas
from .relatedness import with_relatedness
from .rows import WEIGHTS
from .specification import Specification

# The keywords that the constructor and ``from_formula`` share.
KEYWORDS = (
    "family", "offset", "exposure", "freq_weights", "var_weights", "unpenalized", "priors",
    "missing", "select", "heredity", "mundlak", "select_random", "relatedness", "residual",
    "fields", "zero_formula", "dispersion_formula",
)  # fmt: skip
Keywords = Mapping[str, Any]


def specify_arrays(
    endog: Any, exog: Any, groups: Any, exog_re: Any, terms: Any, keywords: Keywords
) -> Specification:
    """Read the arguments of the constructor."""
    options, rules = _options(keywords)
    for name in ("residual", "zero_formula", "dispersion_formula"):
        if keywords[name] is not None:
            raise ValueError(f"{name} names columns of a table, so it needs from_formula.")
    with within_memory("The design"):
        parts = from_arrays(
            endog,
            exog,
            groups,
            exog_re,
            options.family,
            terms=terms,
            rules=rules,
            **_shared(keywords),
        )
        return _completed(*parts, options, keywords["relatedness"])


def specify_formula(
    formula: str, source: Source, groups: Any, re_formula: str | None, keywords: Keywords
) -> Specification:
    """Read the arguments of ``from_formula``."""
    options, rules = _options(keywords)
    with within_memory("The design"):
        parts = from_formula(
            formula,
            source,
            options.family,
            groups=groups,
            re_formula=re_formula,
            slopes=rules,
            residual=keywords["residual"],
            parts=part_formulas(keywords),
            **_shared(keywords),
        )
        return _completed(*parts, options, keywords["relatedness"])


def _completed(
    design: Design, labels: Labels, reader: Any, options: Options, relatedness: Any
) -> Specification:
    """Do what both constructors do once the data are read."""
    family = fitted_family(options.family, design.fields)
    observed, weights = observations(family, design.response), design.frequency * design.trials
    check_parts(family, parts := names_of(design.parts))
    check_family(family, observed, weights, parts)
    if relatedness is not None:
        design, labels = with_relatedness(design, labels, relatedness)
    if labels.categories is not None:
        family = for_levels(family, design.y, list(map(str, labels.categories)))
    if not has_intercept(family):
        design, labels, reader = without_intercept(design, labels, reader)
    if options.mundlak:
        design, labels, reader = split_at_means(design, labels, reader)
    return Specification(design, labels, reader, replace(options, family=family))


def _options(keywords: Keywords) -> tuple[Options, SlopeRules | None]:
    check_choice("missing", keywords["missing"], ("drop", "raise"))
    check_choice("select", keywords["select"], ("terms", "columns"))
    for name in ("heredity", "mundlak", "select_random"):
        check_choice(name, keywords[name], (True, False))
    if not isinstance(priors := keywords["priors"], Priors | None):
        raise TypeError(f"priors must be a Priors, not {type(priors).__name__}.")
    options = Options(
        read_family(keywords["family"]),
        priors or Priors(),
        keywords["select"],
        bool(keywords["heredity"]),
        mundlak=bool(keywords["mundlak"]),
    )
    rules = SlopeRules(options.whole_terms, options.heredity)
    return options, rules if keywords["select_random"] else None


def _shared(keywords: Keywords) -> dict[str, Any]:
    vectors = {name: keywords[name] for name in ("offset", "exposure", *WEIGHTS)}
    shared = {name: keywords[name] for name in ("unpenalized", "missing")}
    return shared | {"vectors": vectors, "fields": check_names(keywords["fields"])}
