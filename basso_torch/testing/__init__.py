"""Tests that any move must pass, for the package's own and for a user's."""

from basso_torch.testing.moves import check_move

__all__ = ["check_move"]
