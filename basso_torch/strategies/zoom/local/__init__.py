"""What the local moves are built from: differences, quasi-Newton memory and trust regions."""
