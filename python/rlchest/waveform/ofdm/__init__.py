"""The OFDM waveform and its synchronisation."""
