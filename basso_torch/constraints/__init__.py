"""Explicit constraints, which cost nothing to compute. They are SciPy's, so this is host code."""
