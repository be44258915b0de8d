"""The group lasso on groups of any sizes, which labels pick out of one block."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from uarm_jax._prox.penalty_sum import PenaltySum, is_uniform
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace


class LabelledSum(PenaltySum):
    """A `PenaltySum` in which each entry holds the weight, and finds the norm, of its own group.

    Attributes:
        leader: For each entry, the index of the first entry of its group.
    """

    leader: AnyArray = None

    @classmethod
    def of(cls, penalty: PenaltySum, leader: AnyArray, checks: Checks) -> Self:
        if not is_uniform(penalty.l2):
            message = "Beside `GroupL2`, `SquaredL2` needs one weight for each group."
            of_leader = namespace(penalty.l2, leader).take(penalty.l2, leader.ravel(), axis=-1)
            checks.require(lambda a, b: a == b, penalty.l2, of_leader, message=message)
        return cls(penalty.l1, penalty.l2, penalty.group, penalty.entropy, leader)

    @property
    def _uneven(self) -> bool:
        return not is_uniform(self.group)

    def _conflict(self) -> str | None:
        return PenaltySum._conflict(self._replace(l2=None))  # `of` has checked the ridge.

    def _norm(self, v: Array) -> Array:
        limits = jnp.finfo(v.dtype)
        largest = jax.ops.segment_max(jnp.abs(lax.stop_gradient(v)), self.leader, len(v))
        scale = jnp.clip(largest[self.leader], limits.tiny, 1 / limits.tiny)
        squares = self._group_sums(jnp.square(v / scale))
        return jnp.where(squares == 0, 0, scale * jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def _group_sums(self, v: Array) -> Array:
        return jax.ops.segment_sum(v, self.leader, len(v))[self.leader]

    def _over_groups(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.leader == jnp.arange(len(terms), dtype=np.int32), terms, 0))

    def _alignment_gap(self, x: Array, dual: Array) -> Array:
        length, dual_length = self._norm(x), self._norm(dual)
        apart = self._group_sums(
            jnp.square(safe_divide(x, length) - safe_divide(dual, dual_length))
        )
        return length * (jnp.maximum(self.group - dual_length, 0) + dual_length * apart / 2)


def leaders(groups: AnyArray) -> AnyArray:
    """Returns the index of the first entry with the label of each entry."""
    first, rank = _ranked(groups)
    return first[rank].astype(np.int32)


def weights_by_entry(groups: AnyArray, weight: AnyArray, checks: Checks) -> AnyArray:
    """Spreads weights that come in the order of the sorted labels."""
    if not np.ndim(weight):
        return weight
    message = (
        f"`GroupL2.weight` has shape {weight.shape}, but must be a scalar or have one value for "
        "each distinct label in `groups`."
    )
    if weight.ndim > 1:
        raise ValueError(message)
    rank = _ranked(groups)[1]
    checks.require(lambda rank: rank.max(initial=-1) + 1 == len(weight), rank, message=message)
    return namespace(weight, rank).take(weight, rank)


def _ranked(groups: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Returns where each of the sorted labels first stands, and the rank of each entry's label."""
    groups = as_array(groups, "GroupL2.groups")
    if namespace(groups) is np:
        return np.unique(groups, return_index=True, return_inverse=True)[1:]
    return jnp.unique(groups, return_index=True, return_inverse=True, size=len(groups))[1:]
