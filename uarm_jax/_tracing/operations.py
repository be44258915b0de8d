"""What is known of JAX's primitives, by name.

Every list says what is safe. An operation that is on none may have kinks, may cancel, and has no
degree, so a primitive that JAX or a user adds costs speed and never a false certificate.
"""

from jax.extend.core import JaxprEqn


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They evaluate their one body on their operands, and so does autodiff.
CALLS = _names("checkpoint closed_call jit remat2 shard_map")
# Each entry of the result is an entry of an operand, in a place that integers decide.
COPIES = _names(
    """broadcast_in_dim concatenate copy device_put dynamic_slice dynamic_update_slice gather name
    optimization_barrier pad pvary reshape reshard rev scatter sharding_constraint slice split
    squeeze stack tile transpose uarm_retype unstack"""
)
# They round nothing either, but at a tie autodiff gives them one of several slopes.
CHOICES = _names(
    """abs clamp cummax cummin max min reduce_max reduce_min select_n sign sort stop_gradient
    top_k"""
)
ADDITIONS = _names("add add_any sub")
# Linear in all operands together.
SUMS = _names("cumsum reduce_sum scatter-add")
# Sums of the products of two arrays.
CONTRACTIONS = _names("bcoo_dot_general bcsr_dot_general conv_general_dilated dot_general")
# Elementwise and smooth. A small relative error of an operand stays one.
POWERS = _names("cbrt div integer_pow mul neg rsqrt sqrt square")
# Elementwise and smooth, and accurate for the operand that they are given.
FUNCTIONS = _names(
    """acos acosh asin asinh atan atanh cos cosh digamma erf erf_inv erfc exp exp2 expm1 lgamma log
    log1p log2 logistic pow sin sinh tan tanh"""
)


def is_float_cast(eqn: JaxprEqn) -> bool:
    """Whether `eqn` converts to float16, float32 or float64."""
    return eqn.primitive.name == "convert_element_type" and eqn.params["new_dtype"].kind == "f"
