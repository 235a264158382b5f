"""Finds a link's bursts in a stream of samples."""
