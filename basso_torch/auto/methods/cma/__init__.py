"""CMA-ES (Hansen 2016)."""
