"""Base classes for stabilizers and penalties."""

from steadyprice.penalties.formulated import FormulatedPenalty
from steadyprice.penalties.stabilizer import DifferenceStabilizer

__all__ = ["DifferenceStabilizer", "FormulatedPenalty"]
