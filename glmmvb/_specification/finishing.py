"""What both routes do once the data are read."""

from dataclasses import replace
from typing import Any

from .._design.design import Design
from .._design.parts import names_of
from .._fit.options import Options
from ..families._base import has_intercept
from ..families._check import check_family
from ..families._density import observations
from ..families._ordinal import for_levels
from .fields import fitted_family
from .intercept import without_intercept
from .labels import Labels
from .mundlak import split_at_means
from .parts import check_parts
from .relatedness import with_relatedness
from .specification import Specification


def checked(
    design: Design, labels: Labels, reader: Any, options: Options, relatedness: Any
) -> Specification:
    """Check the family against the data, and add the relatedness."""
    family = fitted_family(options.family, design.fields)
    observed, weights = observations(family, design.response), design.frequency * design.trials
    check_parts(family, parts := names_of(design.parts))
    check_family(family, observed, weights, parts)
    if relatedness is not None:
        design, labels = with_relatedness(design, labels, relatedness)
    if labels.categories is not None:
        family = for_levels(family, design.y, list(map(str, labels.categories)))
    return Specification(design, labels, reader, replace(options, family=family))


def with_final_columns(model: Specification) -> Specification:
    """Drop an intercept that the family stands in for, and split the columns at group means."""
    design, labels, reader, options = model.design, model.labels, model.reader, model.options
    if not has_intercept(options.family):
        design, labels, reader = without_intercept(design, labels, reader)
    if options.mundlak:
        design, labels, reader = split_at_means(design, labels, reader)
    return Specification(design, labels, reader, options)
