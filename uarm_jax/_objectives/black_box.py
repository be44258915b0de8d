"""Objectives that JAX cannot trace, called on the host."""

import contextlib
import dataclasses
import functools
import itertools
import types
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array
from jax.tree_util import PyTreeDef

from uarm_jax._objectives.problem import Objective
from uarm_jax._utils.callback import call_on_host, packed
from uarm_jax._utils.module import static
from uarm_jax._utils.validation import AnyArray, Checks, is_eager

Tree = TypeVar("Tree")


def black_box(fn: Callable[..., Any]) -> "BlackBox":
    """Wraps plain Python or NumPy code, such as a simulator, for `minimize`, `UARM` and `NRBCD`.

    `fn(x, *args)` gets x as NumPy arrays of its own and `args` as they were given, and returns a
    number. It is never called outside a box or a simplex. An exception from it ends the solve with
    an error that holds its text. A black box works under `jit`, and refuses `vmap` and `grad`.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> box = uarm.black_box(lambda x: float(np.sum((x - 3) ** 2)))
        >>> float(box(np.ones(2)))
        8.0
    """
    if isinstance(fn, BlackBox):
        return fn
    if not callable(fn):
        raise TypeError(f"`black_box` takes a function, not {type(fn).__name__}.")
    return BlackBox([], _Host(fn))


class _Host:
    """The function, and those of its arguments that stay on the host. Equal to its like."""

    def __init__(self, fn: Any, structure: PyTreeDef = None, fixed: tuple[Any, ...] = ()) -> None:
        self.fn, self.structure, self.fixed = fn, structure, fixed
        self._key = structure, *map(_identity, (fn, *fixed))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.fn)

    def arguments(self, numbers: list[Any]) -> tuple[Any, ...]:
        """Puts the arguments together again. A slot for a number holds the function to make it."""
        rest = iter(numbers)
        leaves = [slot(next(rest)) if _is_slot(slot) else slot for slot in self.fixed]
        return () if self.structure is None else self.structure.unflatten(leaves)


def _is_slot(value: Any) -> bool:
    return value is _to_float or value is _to_array or isinstance(value, _ToKey)


@dataclasses.dataclass(frozen=True)
class _ToKey:
    """Makes a typed PRNG key again. A callback passes only its data."""

    impl: Any

    def __call__(self, data: AnyArray) -> Array:
        return jax.random.wrap_key_data(data, impl=self.impl)


def _to_float(number: Any) -> float:
    return float(np.asarray(number))


def _to_array(array: AnyArray) -> np.ndarray:
    return np.asarray(array)


def _identity(value: Any) -> Any:
    if isinstance(value, int | str | _ToKey):
        return type(value), value
    if isinstance(value, types.MethodType):
        return id(value.__self__), id(value.__func__)
    return id(value)


class BlackBox(Objective):
    """A function on the host.

    Attributes:
        numbers: The arguments that are arrays or floats. New values do not compile again.
        host: The function and its other arguments. None in `with_tickets`, and then the first
            of `numbers` is their ticket.
        keywords: Which of `key` and `accuracy` it takes.
        size: How many numbers it returns.
        name: What messages call it.
    """

    numbers: list[Any]
    host: _Host | None = static()
    keywords: tuple[str, ...] = static(default=())
    size: int = static(default=1)
    name: str = static(default="`fun`")

    def __call__(self, x: ArrayTree, *args: Any) -> Array:
        box = self.given(args) if args else self
        x = jax.tree.map(jnp.asarray, x)
        dtype = jnp.result_type(float, *jax.tree.leaves(x))
        with with_tickets(box) as box:
            values = box.sample((x,), jax.random.key(0), jnp.zeros((), dtype))
            return jax.block_until_ready(values)[0]

    def _bind(
        self, x0: ArrayTree, args: tuple[Any, ...], dtype: ArrayDType, checks: Checks
    ) -> "BlackBox":
        return self.given(args)

    def given(self, args: tuple[Any, ...]) -> "BlackBox":
        """Returns a copy that passes `args` after its inputs."""
        leaves, structure = jax.tree.flatten(args)
        fixed: list[object] = []
        numbers: list[AnyArray] = []
        for leaf in leaves:
            is_array = isinstance(leaf, jax.Array) or type(leaf) is np.ndarray
            if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                numbers.append(jax.random.key_data(leaf))
                leaf = _ToKey(jax.random.key_impl(leaf))
            elif (is_array and leaf.dtype.kind in "biuf") or isinstance(leaf, float | np.floating):
                numbers.append(leaf if isinstance(leaf, jax.Array) else packed(np.asarray(leaf)))
                leaf = _to_array if is_array else _to_float
            fixed.append(leaf)
        assert self.host is not None
        return self._replace(numbers=numbers, host=_Host(self.host.fn, structure, tuple(fixed)))

    def sample(self, inputs: tuple[Any, ...], key: Array, accuracy: Array) -> Array:
        """Calls the function once, and returns its numbers as a vector of `accuracy`'s type."""
        result = jax.ShapeDtypeStruct((self.size,), accuracy.dtype)
        call = functools.partial(_call, self._replace(numbers=[]), result.dtype)
        offered = {"key": jax.random.key_data(key), "accuracy": accuracy}
        operands = inputs, self.numbers, {name: offered[name] for name in self.keywords}
        return call_on_host(call, result, *_guard(operands))


_by_ticket: dict[int, _Host] = {}
_tickets = itertools.count()


@contextlib.contextmanager
def with_tickets(tree: Tree) -> Iterator[Tree]:
    """Swaps the function of each black box in `tree` for a ticket that is valid within the block.

    What is compiled then holds nothing of the user's, and serves any function. The block must wait
    for its results. Under `jit` the calls come later, so `tree` stays as it is.
    """
    tickets = []

    def swap(node: object) -> object:
        if not isinstance(node, BlackBox) or node.host is None or not is_eager():
            return node
        tickets.append(ticket := next(_tickets) % 2**32)
        _by_ticket[ticket] = node.host
        return node._replace(host=None, numbers=[np.array(ticket, np.uint32), *node.numbers])

    try:
        yield jax.tree.map(swap, tree, is_leaf=lambda node: isinstance(node, BlackBox))
    finally:
        for ticket in tickets:
            del _by_ticket[ticket]


def _call(
    box: BlackBox, dtype: ArrayDType, inputs: Any, numbers: list[Any], keywords: dict[str, Any]
) -> np.ndarray:
    convert = {"key": _to_array, "accuracy": _to_float}
    keywords = {name: convert[name](value) for name, value in keywords.items()}
    host, numbers = (box.host, numbers) if box.host else (_by_ticket[int(numbers[0])], numbers[1:])
    output = host.fn(*inputs, *host.arguments(numbers), **keywords)
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(output)]
    if sum(map(len, leaves)) != box.size or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        wanted = "one real number" if box.size == 1 else f"{box.size} real numbers"
        raise TypeError(f"The black box {box.name} must return {wanted}, not {output!r}.")
    with np.errstate(over="ignore"):
        return np.concatenate(leaves).astype(dtype)


@jax.custom_jvp
def _guard(operands: Any) -> Any:
    """The identity, which refuses by name the transformations that cannot pass a callback."""
    return _unbatched(operands)


@_guard.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "A `black_box` cannot be differentiated: it works under `jit`, but not under `grad` or "
        "`jvp`. Write the function with `jax.numpy` to differentiate through the solve."
    )


@jax.custom_batching.custom_vmap
def _unbatched(operands: Any) -> Any:
    return operands


@_unbatched.def_vmap
def _refuse_batch(*_: Any) -> NoReturn:
    raise TypeError(
        "A `black_box` does not work under `vmap`. Loop over the problems in Python, or with "
        "`jax.lax.map`."
    )
