"""The 802.11 monitor: its block, what it remembers, and its Qt widget."""
