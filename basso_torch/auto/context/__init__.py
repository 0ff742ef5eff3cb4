"""What a move may read: the iterate, the window, the merit and the width of a round."""
