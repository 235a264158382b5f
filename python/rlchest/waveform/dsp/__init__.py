"""Signal processing that every waveform uses."""
