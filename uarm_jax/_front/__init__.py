"""The entry points, and the boundary at which user input is checked."""
