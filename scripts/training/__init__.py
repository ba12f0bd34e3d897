"""Scripts that fit the shipped weights. Run one as `python -m scripts.training.NAME`."""
