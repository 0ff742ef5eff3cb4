"""Descent along sweeps from Hadamard designs."""
