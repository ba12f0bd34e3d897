"""From an image to a model of its noise."""
