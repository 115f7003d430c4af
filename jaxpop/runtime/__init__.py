"""Running a computation on many rows, on any device: queues, threads and compiled kernels."""
