"""Save what a user's subclass adds, so that a file still opens where that subclass is unknown.

The class is saved by its name, and each of its attributes as a pickle of its own.
"""

import copy
import pickle
import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from .._warnings import warn
from .pandas_records import pack_with_pandas

_Object = TypeVar("_Object")


def name_of(kind: type, base: type) -> str | None:
    """Return the name by which a subclass is found again, or None for the base class."""
    return None if kind is base else f"{kind.__module__}:{kind.__qualname__}"


def class_named(name: str | None, base: type[_Object]) -> type[_Object]:
    """The inverse of `name_of`. It warns, and returns the base class, if the subclass is gone."""
    if name is None:
        return base
    with suppress(ImportError, AttributeError, ValueError):
        kind = pkgutil.resolve_name(name)
        if isinstance(kind, type) and issubclass(kind, base):
            return kind
    warn(
        f"The class {name.replace(':', '.')} cannot be found, so this is opened as a "
        f"{base.__name__}. Define it at the top level of a module, before loading."
    )
    return base


def dump_attributes(attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """Pickle each attribute, and warn of one that cannot be."""
    dumped = {}
    for name, value in attributes.items():
        try:
            dumped[name] = pickle.dumps(_Attribute(value), protocol=4)
        except pickle.PicklingError as error:
            warn(f"The model's attribute {name!r} is not saved: {error.__cause__}.")
    return dumped


def load_attributes(dumped: Mapping[str, bytes]) -> dict[str, Any]:
    """The inverse of `dump_attributes`. It warns of an attribute whose class is gone."""
    attributes = {}
    for name, content in dumped.items():
        try:
            attributes[name] = pickle.loads(content)
        except ValueError as error:
            warn(f"The model's attribute {name!r} is left out. {error}")
    return attributes


class _Attribute(NamedTuple):
    value: Any

    def __reduce__(self) -> Any:
        return pack_with_pandas(("attribute", {"value": self.value}))


def restore_attribute(value: Any) -> Any:
    return value


class Copying:
    """Copies keep their class and all their attributes, since they bypass the saved format."""

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
