"""Linear constraints: their rows, the method of multipliers, and its proofs."""
