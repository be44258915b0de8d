"""Draws the kind of a problem: its pieces, its sizes and its hazard."""

import random
from typing import NamedTuple

from benchmarks.generated.instances import Kind

LOSSES = ("squared", "quadratic", "logistic", "huber", "poisson", "multinomial", "separable")
REGRESSIONS = ("squared", "huber", "separable")
_OF_ROWS = tuple(loss for loss in LOSSES if loss != "quadratic")
_ANY_PENALTY = ("none", "l1", "ridge", "elastic", "group", "intercept")
_ON_SIMPLEX = ("none", "none", "l1", "ridge", "entropy")
PENALTIES = {
    "reals": _ANY_PENALTY,
    "nonnegative": (*_ANY_PENALTY, "entropy"),
    "box": ("none", "l1", "ridge", "elastic", "intercept"),
    "ball": _ANY_PENALTY,
    "simplex": _ON_SIMPLEX,
    "entropy simplex": _ON_SIMPLEX,
}
_SIMPLICES = ("simplex", "entropy simplex")
_POSITIVE = ("nonnegative", *_SIMPLICES)


class _Choices(NamedTuple):
    """The pieces that a hazard applies to. No `penalties` means all that the domain takes."""

    losses: tuple[str, ...] = LOSSES
    domains: tuple[str, ...] = tuple(PENALTIES)
    forms: tuple[str, ...] = ("dense", "sparse", "function")
    penalties: tuple[str, ...] = ()


_FORMULA = ("formula",)
HAZARDS = {
    "none": _Choices(),
    # Years or levels beside an intercept. A Gram matrix of them would not be exact in float32.
    "uncentred": _Choices(_OF_ROWS, ("reals",), penalties=("none", "none", "intercept", "ridge")),
    # All columns lie on one high level, and so does the target.
    "high level": _Choices(REGRESSIONS),
    # Scales that differ inside a block. Poisson's loss would overflow on the whole of a domain.
    "uneven": _Choices(("quadratic", "logistic", *REGRESSIONS), (*_SIMPLICES, "ball", "box")),
    "wide": _Choices(("squared", "squared", "huber", "logistic")),
    "tall": _Choices(_OF_ROWS),
    "large counts": _Choices(("poisson",), ("reals", "nonnegative")),
    "cancelling constant": _Choices(forms=_FORMULA),
    "expanded square": _Choices(("quadratic",), forms=_FORMULA),
    "boundary": _Choices(domains=(*_POSITIVE, "box", "ball")),
    # From a vertex, where the gradient of a mixture's likelihood is huge.
    "mixture": _Choices(("mixture",), _SIMPLICES, ("dense", "formula")),
    "relu": _Choices(domains=_POSITIVE, forms=_FORMULA),
    "clip": _Choices(domains=("box",), forms=_FORMULA),
    "x log x": _Choices(domains=_POSITIVE, forms=_FORMULA, penalties=("entropy",)),
    "cross-entropy": _Choices(("logistic",), ("reals", "nonnegative", "box"), _FORMULA),
    # Residuals so large that the loss is nearly piecewise linear.
    "nearly straight": _Choices(("huber", "separable", "logistic")),
    # Pieces that only these three draw.
    "other losses": _Choices(("squared hinge", "tweedie", "cox")),
    "caps and cones": _Choices(domains=("capped simplex", "cone"), penalties=("none", "ridge")),
    "other norms": _Choices(domains=("reals",), penalties=("labelled groups", "nuclear")),
}
_ORDINARY_SHARE = 0.25


def draw_kind(choices: random.Random, hazard: str | None = None) -> Kind:
    """Returns a pairing that the package accepts, with the given hazard or a random one."""
    pick = choices.choice
    hazard = hazard or ("none" if choices.random() < _ORDINARY_SHARE else pick(tuple(HAZARDS)))
    allowed = HAZARDS[hazard]
    loss, domain, form = pick(allowed.losses), pick(allowed.domains), pick(allowed.forms)
    penalty, dtype = pick(allowed.penalties or PENALTIES[domain]), pick(("float64", "float32"))
    by_rows = loss == "multinomial" or (loss in _OF_ROWS and pick((False, False, True)))
    m, n, p = pick((30, 4, 12)), pick((6, 1, 3, 10)), pick((3, 2, 5))
    kind = Kind(loss, domain, penalty, "default", form, dtype, m, n, p, by_rows, hazard)
    if hazard in ("uncentred", "large counts"):  # More rows than columns, and an intercept.
        kind = kind._replace(m=30, n=pick((2, 3, 6)), p=p if by_rows else 1, by_rows=True)
    if hazard == "wide":
        n, p = pick(((1000, 3), (2, 1500)))
        return kind._replace(m=3, n=n, p=p, by_rows=False)
    if hazard == "tall":  # Copies make the sums long, and leave the reference small.
        return kind._replace(m=30, n=min(n, 3), copies=pick((100, 300)))
    oracles = ["full", "block", "batch", "differences"]
    oracles += ["coordinate", "block direction"] if kind.separable else []
    oracles += ["direction"] * 3 if (domain, penalty) == ("reals", "none") else []
    return kind._replace(oracle=pick(oracles + ["default"] * (4 if hazard == "none" else 16)))
