"""Newton's method, and the interior-point and active-set methods that minimize its models."""
