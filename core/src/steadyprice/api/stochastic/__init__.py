"""Two-stage commitment: `solve_stochastic`, and the result by scenario."""
