"""What kernels are written in, and the threads and processes that run them."""
