"""Zoom search, the proposal of `auto`. It is this project's own, not the paper's; docs/algorithm.md explains it.

A search is a series of cycles. In each, one of three moves probes around its centre, fits a model to the values, and
searches along the model's step. Lengths are in widths of the box, and a *sweep* is d evaluations.
"""
