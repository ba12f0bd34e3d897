"""The calls that take any kind of image."""
