"""What every layer uses: checks, tensors, containers, devices, memory and tiles."""
