"""The 802.11 blocks."""
