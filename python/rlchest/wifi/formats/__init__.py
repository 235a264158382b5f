"""802.11's formats as data: a file for each, and the table that lists them.

Clauses are those of IEEE Std 802.11-2020. Times are in samples at a sample rate equal to the bandwidth, so they hold
at 20, 10 and 5 MHz alike. In a signal field that is held as a number, bit 0 is the first sent.
"""
