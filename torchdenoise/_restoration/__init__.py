"""Deblurring, filling and enlarging, by a plug-and-play loop around a denoiser."""
