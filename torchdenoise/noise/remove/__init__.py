"""From an image to unit noise for a method, and its result back."""
