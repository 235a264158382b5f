"""The decoders and the MAP detector on one core, and on a CPU with AVX-512 also as they run with AVX2.

.venv/bin/python benchmarks/decoders.py
"""

import os
import subprocess
import sys

import numpy as np

from rlchest import load_link
from rlchest.coding.puncturing import puncturing
from rlchest.coding.viterbi import encode, viterbi
from rlchest.runtime.jit import instruction_set
from rlchest.simulation.workloads import Workload, detection, turbo_decoding

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
BITS = 4000  # as in a packet of 500 bytes


def workloads():
    rng, rate = np.random.default_rng(0), puncturing("1/2")
    bits = rng.integers(2, size=BITS, dtype=np.uint8)
    llr = (4 * (encode(bits, rate) - 0.5) + rng.standard_normal(2 * BITS)).astype(np.float32)
    yield "turbo, K = 512, 6 iterations (Mbit/s)", turbo_decoding()
    yield "Viterbi, 64 states (Mbit/s)", Workload(lambda: viterbi(llr, rate).bits, bits, BITS, {})
    yield "Viterbi and BCJR (Mbit/s)", Workload(lambda: viterbi(llr, rate).extrinsic(), bits, BITS, {})
    yield "MAP detector, 2x4 QPSK (M vectors/s)", detection(load_link(), 32, -2)


if __name__ == "__main__":
    for title, work in workloads():
        print(f"{instruction_set():9}{title:42}{np.median([work.rate() for _ in range(5)]) / 1e6:6.1f}", flush=True)
    if instruction_set() == "AVX-512" and "NUMBA_CPU_FEATURES" not in os.environ:
        subprocess.run([sys.executable, __file__], env=os.environ | AVX2, check=True)
