"""The paper's proposal B with a linear kernel, for the first evaluations in many variables."""
