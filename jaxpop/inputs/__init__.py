"""The types of what users give, and the checks on it. This imports no JAX."""
