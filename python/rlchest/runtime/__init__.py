"""What kernels are written in, and the threads and processes that run them."""

CACHE_LINE = 64  # bytes, which is also one row of a vector
QUIET_COMPILE = "RLCHEST_QUIET_COMPILE"  # set in the environment, it drops the notice that kernels are compiling
