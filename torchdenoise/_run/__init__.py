"""The runner, which applies any task to any source of images."""
