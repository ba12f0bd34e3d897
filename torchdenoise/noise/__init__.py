"""Measuring noise, and bringing an image to unit noise. The public names are in `torchdenoise`."""
