"""Impairments other than the channel. They are handled in the same way for every estimator."""
