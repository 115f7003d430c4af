"""A model's derivatives at many points at once, and the linear algebra on them."""
