"""Fitting the noise estimator's networks on synthetic examples."""
