"""What noise adds to the search: an estimate, a rule that accepts a step, and a check for undeclared noise."""
