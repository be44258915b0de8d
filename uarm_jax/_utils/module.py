"""Immutable dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax
from jax.tree_util import PyTreeDef

from uarm_jax._utils.widening import widened


def static(**options: Any) -> Any:
    """Declares a field that is part of the pytree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """Base class whose subclasses are frozen dataclasses, registered as pytrees.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips `__init__`: a
    constructor is free to convert and check its arguments.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        has_init, has_repr = "__init__" in vars(cls), "__repr__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=not has_init, repr=not has_repr)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, traced))

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(module)
            # A static field that an old pickle or a subclass's constructor lacks has its default.
            structure = [values[name] if name in values else getattr(cls, name) for name in fixed]
            return [values[name] for name in traced], tuple(structure)

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(module)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: PyTreeDef, children: Iterable[Any]) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(traced + fixed, (*children, *structure), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _widened(self) -> Self:
        """Returns a copy in float64. Subclasses say what must not simply be converted."""
        children, structure = jax.tree.flatten(self, lambda node: node is not self)
        return jax.tree.unflatten(structure, widened(children))

    def _set(self, **fields: Any) -> None:
        """Assigns fields, for use in a constructor only."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """Returns a copy with some fields changed, without running the constructor."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy
