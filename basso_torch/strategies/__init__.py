"""The three parts of a variant: how to branch, how to choose a subregion, and how to propose a point in it."""
