"""A block for each textbook stage of the receiver."""
