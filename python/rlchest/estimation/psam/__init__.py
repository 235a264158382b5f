"""Pilot-symbol-assisted estimation of fast fading, for the space-time links."""
