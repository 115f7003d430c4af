"""One orbit, in pure JAX: cycles, averages, exponents and the verdict."""
