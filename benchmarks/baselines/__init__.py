"""What a capable user would run in place of jaxpop."""
