"""Random problems, an independent solver for them, and the promises that a result must keep."""
