"""The one path: `run` takes any task through any source."""
