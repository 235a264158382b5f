"""Simulated fading, interference and radios."""
