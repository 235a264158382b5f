"""The fit of a smooth channel to pilots, and to data used as pilots."""
