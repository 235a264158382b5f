"""The single-carrier waveform and its synchronisation."""
