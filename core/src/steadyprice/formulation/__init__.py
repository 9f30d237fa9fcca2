"""Solver-independent optimization problems, and the interfaces to the solvers."""

from steadyprice.formulation.builder import FormulationBuilder
from steadyprice.formulation.expression import Constraint, Expression
from steadyprice.formulation.problem import Formulation, join
from steadyprice.formulation.solvers import Solution, load_highs, solve_convex

__all__ = [
    "Constraint",
    "Expression",
    "Formulation",
    "FormulationBuilder",
    "Solution",
    "join",
    "load_highs",
    "solve_convex",
]
