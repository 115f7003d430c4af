"""jaxpop beside other programs, on the same points, in one run. See docs/performance.md."""
