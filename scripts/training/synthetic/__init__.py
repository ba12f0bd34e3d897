"""Synthetic pictures and synthetic noise, on which everything that the package ships is fitted."""
