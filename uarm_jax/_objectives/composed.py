"""`Composed`: a penalty, a loss or a domain behind a linear map."""

from typing import NoReturn, Self

from chex import ArrayTree
from numpy.typing import ArrayLike

from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.matrix_tree import as_matrix_tree
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import Layout
from uarm_jax._utils.subclasses import refuse_overrides
from uarm_jax._utils.validation import AnyArray, as_parameter


class BehindMaps(Penalty):
    """A sum of `Composed` terms, and perhaps of one penalty of x itself."""

    _adds_to_any = True

    @property
    def _simple(self) -> Penalty | None:
        raise NotImplementedError

    @property
    def _terms(self) -> tuple["Composed", ...]:
        raise NotImplementedError

    def __add__(self, other: Penalty) -> "ComposedSum":
        if not isinstance(other, Penalty):
            raise TypeError(f"Only a penalty adds to a `Composed`, not a {type(other).__name__}.")
        simple, terms = (
            (other._simple, other._terms) if isinstance(other, BehindMaps) else (other, ())
        )
        if self._simple is not None:
            simple = self._simple if simple is None else self._simple + simple
        return ComposedSum(simple, self._terms + terms)

    def __radd__(self, other: Penalty | int) -> Penalty:
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def _lay_out(self, layout: Layout) -> NoReturn:
        raise TypeError(
            "`Composed` has no prox, so only `minimize` and `regularization_path` take it, with "
            "exact gradients."
        )


class Composed(BehindMaps):
    """piece(A @ x + offset): total variation, trading costs, soft rows, caps on a norm.

    With a penalty or a loss it is a `penalty`, and adds to any other. With a domain it is one of
    the `constraints`.

    Args:
        piece: Any penalty, loss or domain. It sees `A @ x + offset` as it would see x.
        A: A matrix, read as in `LinearConstraint`; a linear JAX function of x; or a scalar, for
            that multiple of x.
        offset: Broadcasts against `A @ x`.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, uarm_jax as uarm
        >>> fit = uarm.LinearComposite(1, uarm.losses.Squared([1.0, 2.0, 6.0]))
        >>> steps = uarm.Composed(uarm.L1(2.0), jnp.diff)
        >>> uarm.minimize(fit, np.zeros(3), penalty=steps).x.round(4).tolist()
        [2.5, 2.5, 4.0]
    """

    piece: Penalty | Loss | Domain
    A: ArrayTree
    offset: AnyArray
    _scale: AnyArray | None  # That of a member of a path.

    def __init__(self, piece: Penalty | Loss | Domain, A: ArrayTree, offset: ArrayLike = 0) -> None:
        if not isinstance(piece, Penalty | Loss | Domain) or isinstance(piece, BehindMaps):
            raise TypeError(
                f"`Composed.piece` must be a penalty, a loss or a domain of its own, not {piece!r}."
            )
        A, offset = as_matrix_tree(A, "Composed.A", vectors=True), as_parameter(offset, "offset")
        self._set(piece=piece, A=A, offset=offset, _scale=None)

    def __repr__(self) -> str:
        return f"Composed({self.piece!r}, A={self.A!r}, offset={self.offset!r})"

    @property
    def _simple(self) -> None:
        return None

    @property
    def _terms(self) -> tuple[Self]:
        refuse_overrides(self, "Subclass the `piece` of a `Composed` instead.")
        return (self,)


class ComposedSum(BehindMaps):
    """What `+` makes of a `Composed` and any other penalty."""

    simple: Penalty | None
    terms: tuple[Composed, ...]

    def __repr__(self) -> str:
        return " + ".join(repr(part) for part in (self.simple, *self.terms) if part is not None)

    @property
    def _simple(self) -> Penalty | None:
        return self.simple

    @property
    def _terms(self) -> tuple[Composed, ...]:
        return self.terms
