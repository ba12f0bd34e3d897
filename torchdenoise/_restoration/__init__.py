"""One loop, with a denoiser as its prior, and the tasks that it solves."""
