"""The equaliser for GNU Radio's own OFDM receivers."""
