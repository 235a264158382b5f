"""The channel's statistics, learned from each frame."""
