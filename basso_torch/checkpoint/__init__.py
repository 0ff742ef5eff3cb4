"""Checkpoints: what they hold, the file, older formats, and saving during a run."""
