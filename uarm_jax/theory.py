"""The bounds, step counts and error levels of Dvurechensky, Gasnikov, Tyurin and Zholobov's paper.

They take numbers or arrays, traced or not. V is the Bregman divergence.
"""

from chex import Numeric

from uarm_jax._utils.validation import AnyArray, namespace

__all__ = [
    "allowed_delta",
    "allowed_error",
    "allowed_noise",
    "controlled_bound",
    "derivative_delta",
    "difference_delta",
    "difference_step",
    "nrbcd_bound",
    "restart_bound",
    "restart_floor",
    "stage_length",
    "steps_needed",
    "uncontrolled_bound",
    "weight_bounds",
]


def weight_bounds(k: Numeric, rho: Numeric) -> tuple[AnyArray, AnyArray]:
    """Bounds A_k for k ≥ 1: (k − 1 + 2ρ)²/(4ρ²) ≤ A_k ≤ (k − 1 + 2ρ)²/ρ².

    Examples:
        >>> from uarm_jax import theory
        >>> theory.weight_bounds(21, rho=10)
        (4.0, 16.0)
    """
    upper = ((k - 1.0 + 2.0 * rho) / rho) ** 2
    return upper / 4, upper


def controlled_bound(k: Numeric, rho: Numeric, radius: Numeric) -> AnyArray:
    """Bounds E f(x_k) − f* by 6ρ²P²/(k − 1 + 2ρ)², for an exact or a controlled oracle.

    Args:
        k: The number of steps, 1 or more.
        rho: The oracle's ρ.
        radius: P, or a bound on it, where `P² = (1 − 1/ρ)(f(x_0) − f*) + V[x_0](x*)`.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.controlled_bound(21, rho=10, radius=2.0)
        1.5
    """
    return 1.5 * radius**2 / weight_bounds(k, rho)[0]


def uncontrolled_bound(k: Numeric, rho: Numeric, radius: Numeric, delta: Numeric) -> AnyArray:
    """Bounds E f(x_k) − f* by 8ρ²P²/(k − 1 + 2ρ)² + 4(k − 1 + 2ρ)²δ², for any error level δ.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.uncontrolled_bound(21, rho=10, radius=2.0, delta=0.125)
        102.0
    """
    lower, upper = weight_bounds(k, rho)
    return 2 * radius**2 / lower + 4 * upper * (rho * delta) ** 2


def steps_needed(accuracy: Numeric, rho: Numeric, radius: Numeric) -> AnyArray:
    """Returns ⌈ρ√(6P²/ε) + 1 − 2ρ⌉, at least 1: the steps that bring `controlled_bound` to ε.

    The count is a float, since it can exceed every integer type.

    Examples:
        >>> from uarm_jax import theory
        >>> int(theory.steps_needed(1.5, rho=10, radius=2.0))
        21
    """
    return _at_least_one(rho * radius * (6 / accuracy) ** 0.5 + 1 - 2.0 * rho)


def allowed_delta(accuracy: Numeric, rho: Numeric, radius: Numeric) -> AnyArray:
    """Returns the error level δ = P/(4ρA_N) under which N = `steps_needed` steps reach ε.

    It is a little below the ε/(6ρP) of the paper's remark, which takes A_N at its lower bound.

    Examples:
        >>> from uarm_jax import theory
        >>> round(float(theory.allowed_delta(6e-4, rho=10, radius=1.0)), 7)
        1e-05
    """
    span = steps_needed(accuracy, rho, radius) - 1 + 2.0 * rho
    # √A grows by at most 1/(2ρ) + 1/(8ρ²√A) a step, and the second terms sum to a logarithm.
    root = (span + namespace(span).log((span - 1) / (2.0 * rho - 1)) / 2) / (2.0 * rho)
    return radius / (4.0 * rho * root**2)


def derivative_delta(error: Numeric, lipschitz: Numeric) -> AnyArray:
    """Returns δ = Δ/√L_0 of methods 1 to 3, for an error Δ in derivatives and the least L_i.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.derivative_delta(1.0, lipschitz=4.0)
        0.5
    """
    return error / lipschitz**0.5


def allowed_error(accuracy: Numeric, rho: Numeric, radius: Numeric, lipschitz: Numeric) -> AnyArray:
    """Returns the error Δ = δ√L_0 in derivatives under which methods 1 to 3 reach ε.

    Examples:
        >>> from uarm_jax import theory
        >>> round(float(theory.allowed_error(6e-4, rho=10, radius=1.0, lipschitz=4.0)), 6)
        2e-05
    """
    return allowed_delta(accuracy, rho, radius) * lipschitz**0.5


def difference_step(noise: Numeric, lipschitz: Numeric) -> AnyArray:
    """Returns τ = 2√(Δ/L_i), the forward step that balances noise Δ against truncation.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.difference_step(0.25, lipschitz=4.0)
        0.5
    """
    return 2 * noise**0.5 / lipschitz**0.5


def difference_delta(noise: Numeric, entries: Numeric = 1) -> AnyArray:
    """Returns δ = 2√(mΔ) of methods 4 to 7, for forward differences of values with noise Δ.

    Args:
        noise: Δ.
        entries: m. It is 1 for methods 4, 5 and 7, and the size p_max of the largest block for
            method 6. On a simplex of total T, differences run along T·e_j − y, of length at most
            √2·T, or 2T in ℓ1. So a simplex counts as 2p_i, or as 4 with entropy, if Δ ≤ L_i·T²/2.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.difference_delta(0.25, entries=4)
        2.0
    """
    return 2 * (entries * noise) ** 0.5


def allowed_noise(
    accuracy: Numeric, rho: Numeric, radius: Numeric, entries: Numeric = 1
) -> AnyArray:
    """Returns the noise Δ = δ²/(4m) in values under which methods 4 to 7 reach ε.

    Examples:
        >>> from uarm_jax import theory
        >>> f"{theory.allowed_noise(6e-4, rho=10, radius=1.0):.1e}"
        '2.5e-11'
    """
    return allowed_delta(accuracy, rho, radius) ** 2 / (4 * entries)


def stage_length(rho: Numeric, mu: Numeric) -> AnyArray:
    """Returns k = ⌈ρ√(16(1 − 1/ρ + 1/μ)) + 1 − 2ρ⌉, at least 1: the steps of Algorithm 2's stage.

    Args:
        rho: The oracle's ρ.
        mu: The strong convexity in the norm ‖x‖²_E = Σ L_i‖x_i‖². The ordinary Euclidean constant
            over the largest L_i is such a number.

    Examples:
        >>> from uarm_jax import theory
        >>> int(theory.stage_length(rho=1, mu=0.01))
        39
    """
    return _at_least_one(4.0 * rho * (1 - 1 / rho + 1 / mu) ** 0.5 + 1 - 2.0 * rho)


def restart_floor(rho: Numeric, mu: Numeric, delta: Numeric) -> AnyArray:
    """Returns 8(k + 2ρ)²δ², the error that no number of stages of Algorithm 2 is sure to remove.

    Examples:
        >>> from uarm_jax import theory
        >>> float(theory.restart_floor(rho=1, mu=0.01, delta=0.5))
        3362.0
    """
    return 8 * ((stage_length(rho, mu) + 2.0 * rho) * delta) ** 2


def restart_bound(
    stages: Numeric, rho: Numeric, mu: Numeric, excess: Numeric, delta: Numeric = 0.0
) -> AnyArray:
    """Bounds E f − f* after j stages of Algorithm 2 by ε_0·2⁻ʲ + (1 − 2⁻ʲ)·`restart_floor`.

    `excess` is ε_0 ≥ f(x_0) − f*. The bound holds in Euclidean geometry only.

    Examples:
        >>> from uarm_jax import theory
        >>> float(theory.restart_bound(3, rho=1, mu=0.01, excess=8.0))
        1.0
    """
    left = 0.5**stages
    return excess * left + (1 - left) * restart_floor(rho, mu, delta)


def nrbcd_bound(k: Numeric, gamma: Numeric, excess: Numeric, divergence: Numeric) -> AnyArray:
    """Bounds E F − F* at the average of Algorithm 3 by `(γ/k)(F(x_0) − F* + V[x_0](x*))`.

    Args:
        k: The number of steps, so that the average is that of x_0 … x_{k−1}.
        gamma: γ, which is the number of blocks for the linear and the composite model.
        excess: F(x_0) − F*.
        divergence: `V[x_0](x*)`.

    Examples:
        >>> from uarm_jax import theory
        >>> theory.nrbcd_bound(100, gamma=10, excess=3.0, divergence=2.0)
        0.5
    """
    return gamma * (excess + divergence) / k


def _at_least_one(count: Numeric) -> AnyArray:
    xp = namespace(count)
    return xp.maximum(xp.ceil(count), 1.0)
