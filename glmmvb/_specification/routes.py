"""The two routes from what a user passes to a `Specification`: arrays, and a formula."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from .._data.frame import Frame, Source
from .._fit.options import Options
from .._priors import Priors
from .._util import check_choice, within_memory
from .candidate_slopes import SlopeRules
from .fields import check_names
from .finishing import checked, with_final_columns
from .from_arrays import from_arrays
from .from_formula import from_formula
from .imputed.gaps import with_imputations
from .imputed.given import of_given_tables
from .options import read_family
from .parts import part_formulas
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
    if keywords["missing"] == "impute":
        raise ValueError("missing='impute' fills the columns of a table, so it needs from_formula.")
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
        return with_final_columns(checked(*parts, options, keywords["relatedness"]))


def specify_formula(
    formula: str,
    tables: Sequence[Frame],
    environment: Mapping[str, Any],
    groups: Any,
    re_formula: str | None,
    keywords: Keywords,
) -> Specification:
    """Read the arguments of ``from_formula``. Several tables are the user's imputations."""
    options, rules = _options(keywords)
    imputes = keywords["missing"] == "impute"
    if imputes and len(tables) > 1:
        raise ValueError("A list as data holds imputations already: drop missing='impute'.")
    if rules is not None and (imputes or len(tables) > 1):
        raise ValueError(
            "Imputations do not work with select_random=True, whose tests cannot be pooled. Write "
            "the slopes into the formula."
        )

    def read(
        table: Frame, completed: Source | None = None, relatedness: Any = None
    ) -> Specification:
        parts = from_formula(
            formula,
            Source(table, environment),
            options.family,
            groups=groups,
            re_formula=re_formula,
            slopes=rules,
            residual=keywords["residual"],
            parts=part_formulas(keywords),
            completed=completed,
            **_shared(keywords),
        )
        return checked(*parts, options, relatedness)

    read_first = partial(read, tables[0], relatedness=keywords["relatedness"])
    with within_memory("The design"):
        if imputes:
            return with_imputations(Source(tables[0], environment), read_first)
        if len(tables) > 1:
            return of_given_tables(read_first(), tables[1:], read)
        return with_final_columns(read_first())


def _options(keywords: Keywords) -> tuple[Options, SlopeRules | None]:
    check_choice("missing", keywords["missing"], ("drop", "raise", "impute"))
    check_choice("select", keywords["select"], ("terms", "columns"))
    check_choice("heredity", heredity := keywords["heredity"], (None, True, False))
    for name in ("mundlak", "select_random"):
        check_choice(name, keywords[name], (True, False))
    if not isinstance(priors := keywords["priors"], Priors | None):
        raise TypeError(f"priors must be a Priors, not {type(priors).__name__}.")
    options = Options(
        read_family(keywords["family"]),
        priors or Priors(),
        keywords["select"],
        None if heredity is None else bool(heredity),
        mundlak=bool(keywords["mundlak"]),
    )
    rules = SlopeRules(options.whole_terms, options.keeps_margins)
    return options, rules if keywords["select_random"] else None


def _shared(keywords: Keywords) -> dict[str, Any]:
    vectors = {name: keywords[name] for name in ("offset", "exposure", *WEIGHTS)}
    shared = {name: keywords[name] for name in ("unpenalized", "missing")}
    return shared | {"vectors": vectors, "fields": check_names(keywords["fields"])}
