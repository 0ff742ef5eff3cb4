"""The earlier name of `RunSubset`, for moves that were written against it."""

from basso_torch.strategies.zoom.subset import RunSubset

Cohort = RunSubset
