"""What the commands need to know of the installation, and the runs that compile its kernels."""
