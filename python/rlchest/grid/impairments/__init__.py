"""What disturbs a frame besides its channel. Every estimator gets the same treatment of it."""
