"""The trust-region subproblem, with and without constraints."""
