"""What the user writes: names, defaults, and the functions of a year."""
