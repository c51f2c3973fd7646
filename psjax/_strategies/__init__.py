"""Globalizations: the report's trust region, and damping element by element."""
