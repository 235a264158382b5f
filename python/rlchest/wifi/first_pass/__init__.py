"""A packet's first channel estimate, from its training and pilots alone. Most packets need no other."""
