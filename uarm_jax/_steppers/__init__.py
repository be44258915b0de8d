"""The stages of Algorithm 1 between two restarts, for each kind of step."""
