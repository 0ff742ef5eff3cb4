"""Trust-region steps on a quadratic that is fitted to a whole round."""
