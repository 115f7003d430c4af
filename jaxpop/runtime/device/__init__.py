"""Running the C kernels on GPUs, through CUDA or OpenCL."""
