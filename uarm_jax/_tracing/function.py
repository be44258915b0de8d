"""Users' functions as pytrees: a traced program, and the numbers that it reads as leaves.

As a leaf, what a function closes over can be differentiated, and can change without a new
compilation. A function is traced at every call, because nothing short of running it shows what it
reads; equal programs then share their compilation.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from uarm_jax._tracing.jaxprs import Atom, assemble, equations, unwrap
from uarm_jax._tracing.powers import PASS_ON, simplified
from uarm_jax._tracing.replay import widened_jaxpr
from uarm_jax._tracing.snapshot import Equation, copy_equation, key_of
from uarm_jax._tracing.varying import eval_retyped, in_shard_map, varying_axes, varying_like
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.widening import is_x64_enabled, widened


@dataclasses.dataclass(frozen=True, repr=False)
class Program:
    """A computation without its data.

    Attributes:
        jaxpr: It takes a `Function`'s `closure`, then the leaves of its inputs, then its `args`.
            Calls of `jit` are inlined.
        output: The shapes and types of what the function returns.
        key: What two programs must share to be equal.
        x64: The setting that it was traced with.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    output: Any = dataclasses.field(compare=False)
    key: Hashable
    x64: bool

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    @functools.cached_property
    def eps(self) -> float:
        """The machine epsilon of the narrowest float type that it computes in."""
        avals = (var.aval for eqn in equations(self.jaxpr) for var in eqn.outvars)
        dtypes = {getattr(aval, "dtype", bool) for aval in avals}
        floats = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    @functools.cached_property
    def widened(self) -> tuple["Program", list[chex.Array]]:
        """The same computation in float64, and the constants that it takes before the rest."""
        if self.x64 and self.eps <= np.finfo(np.float64).eps and not self._takes_float32:
            return self, []
        jaxpr, constants = unwrap(closed := widened_jaxpr(self.jaxpr, self.x64))
        jaxpr = assemble([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars, like=closed)
        return Program(jaxpr, self.output, (self.key, "float64"), self.x64), constants

    @property
    def _takes_float32(self) -> bool:
        return any(getattr(var.aval, "dtype", None) == np.float32 for var in self.jaxpr.invars)


# With one object for equal programs, each compiled call compares them by identity.
_programs: weakref.WeakKeyDictionary[Program, weakref.ref[Program]] = weakref.WeakKeyDictionary()
# JAX traces a jitted function once, so the rules in it, such as softplus's, need one copy only.
_copies: weakref.WeakKeyDictionary[Jaxpr, dict[int, Equation]] = weakref.WeakKeyDictionary()


class Function(Module):
    """`fn(*inputs, *args)` as a function of `inputs` alone, for the shapes it was traced with."""

    closure: list[chex.Array]
    args: list[chex.Numeric]
    program: Program = static()

    def __call__(self, *inputs: chex.ArrayTree) -> jax.Array:
        return self.evaluate(self.program.jaxpr, *inputs)[0]

    def evaluate(self, jaxpr: Jaxpr, *inputs: chex.ArrayTree) -> list[jax.Array]:
        """Calls the program's jaxpr, or one with the same operands and other outputs."""
        return eval_retyped(jaxpr, (*self.closure, *jax.tree.leaves(inputs), *self.args))

    def _widened(self) -> "Function":
        program, constants = self.program.widened
        return Function([*constants, *widened(self.closure)], widened(self.args), program)

    @property
    def output(self) -> Any:
        """The shapes and types of what `fn` returns."""
        return self.program.output

    @property
    def is_input(self) -> list[bool]:
        """Which of the program's variables take the inputs."""
        count = len(self.program.jaxpr.invars)
        return [len(self.closure) <= k < count - len(self.args) for k in range(count)]


def is_numeric(leaf: object) -> bool:
    """Whether an argument is traced. Flags, strings and other objects are fixed instead."""
    return isinstance(leaf, jax.Array | np.ndarray | np.number) or type(leaf) in (int, float)


def trace(
    fn: Callable[..., object], inputs: tuple[object, ...], args: tuple[object, ...] = ()
) -> Function:
    """Traces `fn` as it is now, with every product at the highest precision."""
    leaves, structure = jax.tree.flatten(args)
    numbers = [leaf for leaf in leaves if is_numeric(leaf)]

    def call(inputs: tuple[object, ...], numbers: list[jax.Array]) -> object:
        rest = iter(numbers)
        return fn(
            *inputs,
            *jax.tree.unflatten(structure, [next(rest) if is_numeric(v) else v for v in leaves]),
        )

    flat = _Flattened()
    # With `jit` disabled, loops would be unrolled and branches could not be traced.
    with jax.default_matmul_precision("highest"), jax.disable_jit(False):
        closed, output = jax.make_jaxpr(call, return_shape=True)(inputs, numbers)
        if in_shard_map() and (axes := varying_axes(closed.out_avals)):
            # In a `shard_map`, the gradient at a shared input would be summed over the devices.
            inputs = jax.tree.map(lambda leaf: varying_like(leaf, axes), inputs)
            closed, output = jax.make_jaxpr(call, return_shape=True)(inputs, numbers)
        invars = [Var(aval) for aval in closed.in_avals]
        outvars = flat.inline(closed, invars)
    flat.hoist_floats()
    constvars, eqns = list(flat.closure), [eqn for eqn, _ in flat.equations]
    jaxpr = assemble([*constvars, *invars], eqns, outvars, like=closed)
    key = key_of([*constvars, *invars], flat.equations, outvars), jax.tree.structure(output)
    program = Program(jaxpr, output, (len(constvars), key), is_x64_enabled())
    program = _programs.setdefault(program, weakref.ref(program))() or program
    return Function(list(flat.closure.values()), numbers, program)


class _Flattened:
    """One list of equations, and the constants that it reads."""

    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self.closure: dict[Var, chex.Array] = {}
        self._origins: dict[Var, JaxprEqn] = {}

    def inline(self, closed: Jaxpr, operands: Sequence[Atom]) -> list[Atom]:
        """Appends the equations of `closed` with new variables, and returns its results."""
        jaxpr, consts = unwrap(closed)
        constants = map(self._constant, consts, (var.aval for var in jaxpr.constvars))
        names = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        copies = _copies.setdefault(jaxpr, {})
        for k, eqn in enumerate(jaxpr.eqns):
            if _is_plain_jit(eqn):
                results = self.inline(eqn.params["jaxpr"], read(eqn.invars))
            else:
                copy, key = copies[k] = copies.get(k) or copy_equation(eqn)
                renamed = copy.replace(read(copy.invars), [Var(var.aval) for var in eqn.outvars])
                self._append(Equation(renamed, key))
                results = list(renamed.outvars)
            names.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _append(self, equation: Equation) -> None:
        eqn = simplified(equation.eqn, self._origins)
        self.equations.append(equation if eqn is equation.eqn else copy_equation(eqn))
        self._origins.update(dict.fromkeys(eqn.outvars, eqn))

    def hoist_floats(self) -> None:
        """Moves literal floats to the closure. Exponents stay: XLA makes x**0.5 a root."""
        exponents: set[Var] = set()
        for k, (eqn, key) in reversed(list(enumerate(self.equations))):
            operands = list(eqn.invars)
            fixed = len(operands)
            if eqn.primitive.name == "pow":
                fixed = 1
            elif eqn.primitive.name in PASS_ON and eqn.outvars[0] in exponents:
                fixed = 0
            exponents.update(atom for atom in operands[fixed:] if isinstance(atom, Var))
            operands[:fixed] = map(self._hoisted, operands[:fixed])
            self.equations[k] = Equation(eqn.replace(invars=operands), key)

    def _hoisted(self, atom: Atom) -> Atom:
        aval = atom.aval
        if not isinstance(atom, Literal) or not isinstance(aval, jax.core.ShapedArray):
            return atom
        if not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        with np.errstate(over="ignore"):
            return self._constant(np.array(atom.val, aval.dtype), aval.update(weak_type=False))

    def _constant(self, value: chex.Array, aval: "jax.core.AbstractValue") -> Var:
        var = Var(aval)
        self.closure[var] = value
        return var


def _is_plain_jit(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is a call of `jit` that places nothing."""
    if eqn.primitive.name != "jit":
        return False
    shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
