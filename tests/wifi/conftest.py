import json

import numpy as np
import pytest


@pytest.fixture(scope="session")
def captures(data):
    """Each public 802.11 recording by name: its samples (antennas, n), and the packets known to be in it."""
    if not (data / "wifi").is_dir():
        pytest.skip("the public 802.11 recordings are absent")

    def load(name, kind):
        raw = (data / "wifi" / name).read_bytes()
        text = kind == "text"
        values = raw.replace(b",", b" ").split() if text else np.frombuffer(raw, {"cs16": "<i2", "cf32": "<f4"}[kind])
        return np.array(values, np.float32).view(np.complex64)

    found = {}
    for name, known in json.loads((data / "wifi" / "answers.json").read_text()).items():
        files = [name, known["second_antenna"]] if "second_antenna" in known else [name]
        found[name] = np.array([load(file, known["format"]) for file in files]), known["packets"]
    return found
