"""Sweeps of error rates against SNR: their trials, where those run, and their results."""
