"""IEEE 802.11 OFDM packets: 802.11a, g and p, and 802.11n HT-mixed at 20 MHz."""
