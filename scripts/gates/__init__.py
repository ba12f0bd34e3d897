"""Fitting the noise estimator's gates on made examples."""
