"""Solvers side by side on hundreds of drawn problems, with standard errors."""
