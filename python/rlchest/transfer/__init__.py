"""Files over bursts: framing, the whole path of a burst, assembly and diagnosis."""
