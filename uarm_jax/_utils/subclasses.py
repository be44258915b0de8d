"""What a user's subclass changes of the classes of this package that it derives from."""

import dataclasses

from uarm_jax._utils.module import Module

_PACKAGE = __name__.partition(".")[0]
_ACTING_DUNDERS = "__call__", "__getattribute__"


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == _PACKAGE


def owner(piece: Module, name: str) -> type:
    """Returns the class whose attribute `name` the piece uses."""
    return next(cls for cls in type(piece).__mro__ if name in vars(cls))


def parent(piece: Module) -> type[Module]:
    """Returns the nearest class of ours that the piece is an instance of."""
    return next(filter(is_ours, type(piece).__mro__))


def field_names(cls: type[Module]) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]


def overridden(piece: Module) -> frozenset[str]:
    """Names the methods and fields of ours that the user's classes replace by their own code.

    If there are any, nothing that we know of the parent need hold for the piece. A constructor, a
    default, or a declaration such as `block_ndim` changes no formula, and does not count.
    """
    if is_ours(type(piece)):
        return frozenset()
    known = set(dir(parent(piece))) | field_names(parent(piece))
    return frozenset(
        name
        for cls in type(piece).__mro__[:-1]
        if not is_ours(cls)
        for name, value in vars(cls).items()
        if name in known and owner(piece, name) is cls and _acts(name, value)
    )


def refuse_overrides(piece: Module, advice: str) -> None:
    """For a class that solvers take apart, and whose methods they never call."""
    if changed := overridden(piece):
        name = type(piece).__name__
        raise TypeError(f"{name} overrides `{min(changed)}`, which solvers would ignore. {advice}")


def _acts(name: str, value: object) -> bool:
    if name.startswith("__"):
        return name in _ACTING_DUNDERS
    is_code = callable(value) or hasattr(value, "__get__")
    return name != "block_ndim" and (is_code or name.startswith("_"))
