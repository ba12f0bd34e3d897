"""Utilities that every layer uses: argument checks, tensors, containers, devices, memory and tiles."""
