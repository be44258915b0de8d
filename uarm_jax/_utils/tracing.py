"""Users' functions as pytrees: a traced program, and the arrays that it reads as leaves.

As a leaf, what a function closes over can be differentiated, and can change without a new
compilation.
"""

import functools
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from uarm_jax._utils.module import Module, static
from uarm_jax._utils.validation import is_traced

_REMEMBERED = 32
_DEPTH = 5
_traced: OrderedDict[Hashable, tuple[Any, list[Any], "Program", list[Any]]] = OrderedDict()


class Program:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Any, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        self._key: Hashable = (
            tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
            *(
                (e.primitive, tuple(e.params.items()), tuple(map(name, (*e.invars, *e.outvars))))
                for e in jaxpr.eqns
            ),
            tuple(map(name, jaxpr.outvars)),
        )
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = self._hash = id(self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Function(Module):
    """`fn(*inputs, *args)` as a function of `inputs` alone, for the shapes it was traced with."""

    closure: list[Any]
    args: list[Any]
    program: Program = static()

    def __call__(self, *inputs: Any) -> Any:
        operands = (*jax.tree.leaves(inputs), *self.args)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *operands)[0]

    @property
    def output(self) -> Any:
        """The shapes and types of what `fn` returns."""
        return self.program.output


def is_numeric(leaf: Any) -> bool:
    """Whether an argument is traced. Flags, strings and other objects are fixed instead."""
    return isinstance(leaf, jax.Array | np.ndarray | np.number) or type(leaf) in (int, float)


def trace(fn: Callable[..., Any], inputs: tuple[Any, ...], args: tuple[Any, ...] = ()) -> Function:
    """Traces `fn`, unless it was traced before and nothing that it refers to has changed since."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    numbers = [leaf for leaf in leaves if is_numeric(leaf)]
    fixed = [None if is_numeric(leaf) else leaf for leaf in leaves]
    operands, operand_structure = jax.tree.flatten((inputs, numbers))
    identity = (id(fn.__self__), id(fn.__func__)) if isinstance(fn, types.MethodType) else id(fn)
    types_ = tuple(map(jax.typeof, operands))
    key = identity, structure, operand_structure, types_, jax.dtypes.canonicalize_dtype(float)
    if key in _traced and _traced[key][0] == _fingerprint((fn, fixed), [], _DEPTH):
        _traced.move_to_end(key)
        _, _, program, closure = _traced[key]
        return Function(closure, numbers, program)

    def call(inputs: tuple[Any, ...], numbers: list[Any]) -> Any:
        rest = iter(numbers)
        return fn(*inputs, *structure.unflatten([next(rest) if v is None else v for v in fixed]))

    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(call, return_shape=True)(inputs, numbers)
    program, closure = Program(closed.jaxpr, output), list(closed.consts)
    seen: list[Any] = [fn]  # Kept alive, so that no other object takes one of their ids.
    fingerprint = _fingerprint((fn, fixed), seen, _DEPTH)
    if not is_traced(closure) and not any(isinstance(v, jax.core.Tracer) for v in seen):
        _traced[key] = fingerprint, seen, program, closure
        if len(_traced) > _REMEMBERED:
            _traced.popitem(last=False)
    return Function(closure, numbers, program)


def _fingerprint(value: Any, seen: list[Any], depth: int) -> Any:
    """Describes what a function can reach, so that a changed global or array is noticed."""
    if value is None or isinstance(value, int | float | str | np.generic):
        return type(value), value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, zlib.crc32(value.ravel("K").view(np.uint8))
    if isinstance(value, list | tuple | dict) and depth:
        members = (*value, *value.values()) if isinstance(value, dict) else value
        return [_fingerprint(member, seen, depth - 1) for member in members]
    if isinstance(value, types.MethodType):
        return _fingerprint((value.__self__, value.__func__), seen, depth + 1)
    seen.append(value)
    parts = _parts(value) if depth else []
    return id(value), [_fingerprint(part, seen, depth - 1) for part in parts]


def _parts(value: Any) -> list[Any]:
    """The objects that `value` refers to, libraries' own aside."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    library = str(getattr(value, "__module__", "")).partition(".")[0] in ("jax", "jaxlib", "numpy")
    if library or isinstance(value, jax.Array | type | types.ModuleType):
        return []
    if not isinstance(value, types.FunctionType):
        return list(getattr(value, "__dict__", {}).values())
    parts = [value.__defaults__, value.__kwdefaults__]
    parts += [value.__globals__.get(name) for name in _names(value.__code__)]
    for cell in value.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # A variable that is not assigned yet.
            parts.append(None)
    return parts


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]
