"""What a file may ask for. Each limit is far above XPPAUT's own examples."""

MOST_BYTES = 2**20
#: Statements, and their characters in all, once arrays are written out.
MOST_STATEMENTS, MOST_CHARACTERS = 20_000, 2**20
#: Characters of all the files that tables are read from.
MOST_TABLE_CHARACTERS = 2**22
#: Levels of nested parentheses.
MOST_PARENTHESES = 64
#: Levels of a formula, with those of the functions that it calls. Each takes a Python frame or two.
MOST_DEPTH = 256
#: Operations once functions and short sums are written out.
MOST_OPERATIONS = 300_000
#: Terms of a sum, times those of the sums round it.
MOST_TERMS = 10_000_000
#: Terms of a sum whose limits are not known until it runs.
MOST_VARYING_TERMS = 10_000
