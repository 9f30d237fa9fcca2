"""Assigning units to oracles, evaluating their subproblems, and the built-in oracles."""
