"""Checking what users pass, and converting it once."""
