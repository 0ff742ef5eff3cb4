"""What a run returns: the result, its history and a model of its values."""
