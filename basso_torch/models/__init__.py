"""Batched numerical models. Tensors in, tensors out; they know nothing of BASSO.

The first axis is a batch of independent problems. Problems with fewer than n points are padded, and `seen`
(batch, n) marks their real rows.
"""
