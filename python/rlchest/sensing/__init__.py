"""What users get of each 802.11 packet besides its frames: CSI files, the log, annotations and pictures."""
