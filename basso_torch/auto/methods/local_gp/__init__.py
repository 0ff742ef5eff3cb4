"""Trust-region steps on a local Gaussian process."""
