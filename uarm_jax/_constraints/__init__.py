"""Terms h(Cx + d): their rows, their augmented Lagrangian, and their dual."""
