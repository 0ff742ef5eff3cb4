"""Steps under noise, from mirrored pairs of probes."""
