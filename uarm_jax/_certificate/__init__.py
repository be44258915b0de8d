"""What is known of a point: its value, its duality gap, its rows, and proofs of failure."""
