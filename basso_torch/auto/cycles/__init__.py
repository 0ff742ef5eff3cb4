"""Running the cycles of all moves and runs side by side."""
