"""Finds packets in a stream of samples."""
