"""Blind estimation of a noise model, from single images, clips, volumes and cubes."""
