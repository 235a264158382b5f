"""Constellations and space-time block codes."""
