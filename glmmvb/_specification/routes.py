"""From what a user passes to a `Specification`, and what statsmodels' tools expect of a model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._conflicts import ARRAYS, IMPUTATIONS, IMPUTE, PARTS, RESIDUAL, SLOPES, TABLES, conflict
from .._data.frame import Frame, Source
from .._design.design import Relatedness
from .._fit.options import Options
from .._priors import Priors
from .._util import check_choice, within_memory
from .._warnings import warn
from ..families._base import fields_of
from .assemble import SlopeRules
from .fields import check_names
from .finishing import Given
from .from_arrays import RandomDesign, read_arrays
from .from_formula import read_formula
from .imputations import of_given_tables, with_imputations
from .options import part_formulas, read_family, with_clusters
from .rows import WEIGHTS
from .specification import Specification

# --------------------------------------------------------------------------------------------------
# The two routes from what a user passes to a `Specification`: arrays, and a formula.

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
            raise conflict(RESIDUAL if name == "residual" else PARTS, ARRAYS, keyword=name)
    if keywords["missing"] == "impute":
        raise conflict(IMPUTE, ARRAYS)
    with within_memory("The design"):
        table = read_arrays(
            endog, exog, groups, exog_re, options.family, terms=terms, rules=rules,
            **_shared(keywords),
        )  # fmt: skip
        return Given(table, options, keywords["missing"], keywords["relatedness"]).final_model()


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
        raise conflict(IMPUTE, TABLES)
    if rules is not None and (imputes or len(tables) > 1):
        raise conflict(SLOPES, IMPUTATIONS)
    # The user's imputations must all have the same rows, whatever is selected.
    missing = keywords["missing"] or ("drop" if len(tables) > 1 else None)

    def read(frame: Frame, completed: Source | None = None, relatedness: Any = None) -> Given:
        table = read_formula(
            formula,
            Source(frame, environment),
            options.family,
            groups=groups,
            re_formula=re_formula,
            slopes=rules,
            residual=keywords["residual"],
            parts=part_formulas(keywords),
            completed=completed,
            **_shared(keywords),
        )
        return Given(replace(table, tables=len(tables)), options, missing, relatedness)

    read_first = partial(read, tables[0], relatedness=keywords["relatedness"])
    with within_memory("The design"):
        if imputes:
            return with_imputations(Source(tables[0], environment), read_first)
        if len(tables) > 1:
            return of_given_tables(read_first(), tables[1:], read)
        return read_first().final_model()


def _options(keywords: Keywords) -> tuple[Options, SlopeRules | None]:
    check_choice("missing", keywords["missing"], (None, "drop", "raise", "impute"))
    check_choice("select", keywords["select"], ("terms", "columns"))
    check_choice("heredity", heredity := keywords["heredity"], (None, True, False))
    for name in ("mundlak", "select_random"):
        check_choice(name, keywords[name], (True, False))
    priors = keywords["priors"]
    if not isinstance(priors, Priors | None):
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
    fields = check_names(keywords["fields"])
    return {"unpenalized": keywords["unpenalized"], "vectors": vectors, "fields": fields}


# --------------------------------------------------------------------------------------------------
# What statsmodels' tools expect of a model: its ``data``, and the keywords that rebuild it.


class ModelData:
    """A model's ``data``, with the attributes of statsmodels' class of that name.

    Those have room for one table, and with imputations show the first.
    """

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        labels = specification.labels
        self.table: Frame | None = None  # that a formula was read from
        self.ynames = labels.response
        self.row_labels = labels.index
        self.xnames = self.param_names = self.cov_names = list(labels.columns)
        self.const_idx = labels.intercept
        self.k_constant = int(labels.intercept is not None)
        design = specification.designs[0] if specification.has_rows else None
        self.endog: Any = design and design.y
        self.exog: Any = design and design.exog

    def with_clusters(self, specification: Specification, cluster: Any) -> Specification:
        """Return a specification of this model with clusters, which may be in its table."""
        return with_clusters(specification, cluster, self.table)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": None}  # it may hold columns that the model does not use

    @property
    def frame(self) -> pd.DataFrame | None:
        """The table of ``from_formula``. It is not saved, and a model from arrays has none."""
        return None if self.table is None else self.table.as_pandas()

    @property
    def orig_endog(self) -> pd.Series | pd.DataFrame:
        """The response as the constructor takes it: with trials, as successes and failures."""
        design = self._specification.designs[0]
        if design.trials.max() == 1 and "trials" not in fields_of(
            self._specification.options.family
        ):
            return pd.Series(design.y, self.row_labels, name=self.ynames, copy=True)
        counts = np.round([design.y, 1 - design.y] * design.trials).T
        return pd.DataFrame(counts, self.row_labels, ["successes", "failures"])

    @property
    def orig_exog(self) -> Any:
        """The design matrix with its names, unless it is sparse."""
        exog = self._specification.designs[0].exog
        return exog if sparse.issparse(exog) else pd.DataFrame(exog, self.row_labels, self.xnames)


def group_labels(specification: Specification) -> pd.Series | pd.DataFrame:
    """Return each fitted row's group, with a column for each factor if there are several."""
    labels = specification.labels
    groupings = specification.layout.groupings
    columns = {g.name: levels.labels()[g.codes] for g, levels in zip(groupings, labels.levels)}
    table = pd.DataFrame(columns).set_axis(labels.index)
    return table if len(groupings) > 1 else table.iloc[:, 0]


def constructor_keywords(specification: Specification) -> dict[str, Any]:
    """Return the keywords with which the constructor makes this model from its own arrays.

    The offset holds any exposure, and the columns any group means.
    """
    if specification.imputations is not None:
        raise ValueError("Arrays cannot hold imputations: use from_formula again.")
    design = specification.design
    labels = specification.labels
    options = specification.options
    for part in filter(None, [design.series, *(term for term in design.terms if term.curves)]):
        raise ValueError(f"Arrays cannot say {part.name}: use from_formula again.")
    for further in design.parts:
        raise ValueError(f"Arrays cannot say {further.name}_formula: use from_formula again.")
    first, *others = design.groupings
    exog_re: Any = pd.DataFrame(first.exog, labels.index, list(first.names))
    if len(set(first.blocks)) > 1 or any(g.names != ("Intercept",) for g in others):
        exog_re = RandomDesign(design.groupings)
    related = {
        g.name: _relatedness(g.relatedness, levels.labels())
        for g, levels in zip(design.groupings, labels.levels)
        if g.relatedness is not None
    }
    return {
        "groups": group_labels(specification),
        "exog_re": exog_re,
        "family": options.family,
        "offset": design.offset if design.offset.any() else None,
        "freq_weights": design.frequency if (design.frequency != 1).any() else None,
        "var_weights": design.var_weights,
        "fields": dict(design.fields) or None,
        "unpenalized": list(design.unpenalized),
        "priors": options.priors,
        "select": options.select,
        "heredity": options.heredity,
        "select_random": bool(design.slopes),
        "relatedness": related or None,
        "terms": {term.name: list(term.columns) for term in design.terms},
    }


def _relatedness(related: Relatedness, levels: pd.Index) -> pd.DataFrame:
    """Return K. Levels without rows keep their variances and their covariances with the rest."""
    root = related.vectors * np.sqrt(related.values)
    root = np.vstack([root, related.weights @ root])
    rest = np.append(np.zeros(len(related.values)), related.rest)
    return pd.DataFrame(root @ root.T + np.diag(rest), levels, levels)


# --------------------------------------------------------------------------------------------------
# Run the ``__init__`` of a user's subclass for a model that is built from a formula.
#
# As in statsmodels, that method gets the arrays of the formula and the subclass's own keywords. But
# arrays cannot say all that a formula does. So when they reach the base class, it takes the model
# from the formula, with whatever options the subclass has set on the way.

_Method = TypeVar("_Method", bound=Callable[..., Any])
GIVEN = "_given"


def noting_keywords(method: _Method) -> _Method:
    """Pass a method the names of the keywords in its call, to tell them from its defaults."""

    @wraps(method)
    def call(*args: Any, **keywords: Any) -> Any:
        return method(*args, **keywords, **{GIVEN: frozenset(keywords)})

    return cast(_Method, call)


class FormulaCall:
    """A call of ``from_formula``. `read` makes the model for given values of the `keywords`."""

    def __init__(
        self, read: Callable[[Keywords], Specification], keywords: Keywords, given: frozenset[str]
    ) -> None:
        self.read = read
        self.keywords = keywords
        self.given = given & keywords.keys()
        self.specification = read(keywords)

    def run_init(self, model: Any, subclass_keywords: Keywords) -> None:
        """Call the subclass's ``__init__`` with its own keywords, and those that it names."""
        signature = inspect.signature(model.__init__)
        design = self.specification.designs[0]
        self.arrays = design.y, design.exog, group_labels(self.specification)
        self.passed = {name: self.keywords[name] for name in self.given & set(signature.parameters)}
        arguments = list(self.arrays)
        keywords = self.passed | dict(subclass_keywords)
        if not _takes_groups_third(signature):
            keywords["groups"] = arguments.pop()
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            if subclass_keywords:
                raise TypeError(f"{type(model).__name__}.__init__: {error}") from None
            return  # it is made for other arguments than a formula's
        model.__init__(*arguments, **keywords)

    def arriving(self, arrays: tuple[Any, ...], keywords: Keywords) -> Specification:
        """Return the model, given what the subclass has passed on to the base class.

        The arrays are endog, exog, groups, exog_re and terms.
        """
        same = (a is b or np.array_equal(a, b) for a, b in zip(arrays, self.arrays))
        if not all(same) or any(further is not None for further in arrays[3:]):
            warn(
                "The subclass's __init__ changes the arrays, but a model from a formula takes them "
                "from the formula. Make that change in the formula or in the data."
            )
        merged = dict(keywords) | {
            name: self.keywords[name] for name in self.given - set(self.passed)
        }
        if all(merged[name] is value for name, value in self.keywords.items()):
            return self.specification
        return self.read(merged)


def _takes_groups_third(signature: inspect.Signature) -> bool:
    """If not, they go by name, as to ``__init__(self, endog, exog, note=None, **keywords)``."""
    first = list(signature.parameters.values())[:3]
    by_place = (p.name == "groups" and p.kind is not p.KEYWORD_ONLY for p in first[2:])
    return any(by_place) or any(p.kind is p.VAR_POSITIONAL for p in first)
