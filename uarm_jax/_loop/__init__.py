"""The one loop of a solve: budgets, the best point, stalls, the status and the result."""
