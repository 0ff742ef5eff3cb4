"""Trust-region steps on an interpolating quadratic (Powell 2004)."""
