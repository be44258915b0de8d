"""The Newton system on the active face, for any domain and penalty.

A solution is a fixed point of the prox-gradient step T(x) = prox(x − S·∇f(x)), whatever the steps S
are. The Jacobian J of the prox knows the face, and J·S is symmetric. With the Hessian H of f, the
move d that makes up for a change b of T solves

    (I − J)·d + J·S·H·d = b.

A Newton step takes b = T(x) − x, and a derivative the change of T with the data. With p = b − J·b,
writing d = p + J·w makes the system symmetric, and keeps a long step in b from cancelling in d:

    (S⁻¹·(J − J²) + Jᵀ·H·J)·w = Jᵀ·(S⁻¹·(b + p) − H·p).
"""

from typing import NamedTuple

from optax import tree

from uarm_jax._linalg.krylov import Operator
from uarm_jax._utils.tree import Blocks


class FaceSystem(NamedTuple):
    """The symmetric system, in the unknown v = w/`scale`.

    Attributes:
        jacobian: Products with J.
        hessian: Products with H.
        steps: S.
        scale: It should bring the diagonal of the matrix to about 1.
    """

    jacobian: Operator
    hessian: Operator
    steps: Blocks
    scale: Blocks

    def transposed(self, slope: Blocks) -> Blocks:
        """Returns the product with Jᵀ."""
        return tree.div(self.jacobian(tree.mul(self.steps, slope)), self.steps)

    def normal(self, b: Blocks) -> Blocks:
        """Returns p, the part of b that leads across the face."""
        return tree.sub(b, self.jacobian(b))

    def move(self, v: Blocks) -> Blocks:
        """Returns J·w."""
        return self.jacobian(tree.mul(self.scale, v))

    def restricted(self, slope: Blocks) -> Blocks:
        """The transpose of `move`. Both sides of the system are this of a slope."""
        return tree.mul(self.scale, self.transposed(slope))

    def left_slope(self, v: Blocks) -> tuple[Blocks, Blocks]:
        """Returns that of the left side, and J·w."""
        Jw = self.jacobian(w := tree.mul(self.scale, v))
        return tree.add(tree.div(tree.sub(w, Jw), self.steps), self.hessian(Jw)), Jw

    def right_slope(self, b: Blocks) -> tuple[Blocks, Blocks]:
        """Returns that of the right side, and p."""
        p = self.normal(b)
        return tree.sub(tree.div(tree.add(b, p), self.steps), self.hessian(p)), p
