"""Turning a schedule that was cleared elsewhere into a complete, feasible one."""
