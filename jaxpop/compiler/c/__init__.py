"""A graph as one C text for both CUDA and OpenCL, with a thread for each row."""
