"""The entry points: they check and convert input, evaluate, stop, report and checkpoint."""
