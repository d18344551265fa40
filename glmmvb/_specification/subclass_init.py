"""Run the ``__init__`` of a user's subclass for a model that is built from a formula.

As in statsmodels, that method gets the arrays of the formula and the subclass's own keywords. But
arrays cannot say all that a formula does. So when they reach the base class, it takes the model
from the formula, with whatever options the subclass has set on the way.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from .._warnings import warn
from .routes import Keywords
from .specification import Specification
from .statsmodels_model import group_labels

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
        self.read, self.keywords, self.given = read, keywords, given & keywords.keys()
        self.specification = read(keywords)

    def run_init(self, model: Any, own: Keywords) -> None:
        """Call the subclass's ``__init__`` with its `own` keywords, and those that it names."""
        signature, design = inspect.signature(model.__init__), self.specification.design
        self.arrays = design.y, design.exog, group_labels(self.specification)
        self.passed = {name: self.keywords[name] for name in self.given & set(signature.parameters)}
        arguments, keywords = list(self.arrays), self.passed | dict(own)
        if not _takes_groups_third(signature):
            keywords["groups"] = arguments.pop()
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            if own:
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
