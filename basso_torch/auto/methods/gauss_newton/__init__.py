"""Gauss-Newton steps on finite differences."""
