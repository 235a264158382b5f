"""The CPU that kernels are compiled for."""

_INSTRUCTION_SETS = {"avx512bw": "AVX-512", "avx2": "AVX2", "sse2": "SSE2", "neon": "NEON"}


def instruction_set() -> str:
    """The widest vector instruction set that kernels are compiled for."""
    from numba.core import codegen, config

    features = config.CPU_FEATURES
    enabled = (codegen.get_host_cpu_features() if features is None else features).split(",")
    return next((name for flag, name in _INSTRUCTION_SETS.items() if f"+{flag}" in enabled), "generic")
