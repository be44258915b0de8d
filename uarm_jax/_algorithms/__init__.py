"""The iterations of the paper, as pure functions of a state."""
