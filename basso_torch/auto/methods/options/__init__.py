"""Coordinate search over options that have no order."""
