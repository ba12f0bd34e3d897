"""The public functions, which accept any type of image."""
