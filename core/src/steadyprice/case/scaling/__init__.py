"""Converting a case to units of measure in which its typical numbers suit absolute tolerances.

Solvers and audits see only the normalized case. A case of ordinary magnitude is left unchanged.
"""
