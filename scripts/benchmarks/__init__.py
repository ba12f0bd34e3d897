"""The sections of scripts/benchmark.py. Each returns the rows of one table."""
