"""A model as analyses see it: a map of flat vectors, and what is proved of it."""
