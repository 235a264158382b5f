"""The flat-channel estimators: the state that they share, a file for each one's rule, and their table."""
