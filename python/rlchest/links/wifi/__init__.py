"""802.11 packets of one kind, as a link for sweeps and the channel."""
