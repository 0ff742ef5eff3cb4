"""The search under noise, and the check that notices noise where none was declared."""
