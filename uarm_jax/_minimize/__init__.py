"""The entry point, the choice of solver, implicit derivatives and plots."""
