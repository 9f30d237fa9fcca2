"""Verification and settlement of a recovered schedule, and alternative pricing rules."""
