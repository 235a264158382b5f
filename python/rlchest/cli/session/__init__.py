"""A run of ``rx`` or ``wifi``: its input, its outputs and what it tells the user."""
