"""Reading XPPAUT's .ode files.

A file passes through these modules in turn:

- `source`, `old_format`, `arrays`: from bytes to one `Line` of text for each statement.
- `syntax`, `flags`, `tables`: from a line to syntax trees, each a `Formula`.
- `symbols`: the table of all that the file declares.
- `lowering`, `graph`: from the trees to one graph of operations.
- `equations`: from the graph to functions of `(t, s, p)`.
- `reader`: from those functions to a model.

Two of XPPAUT's words recur. A *fixed quantity* is a named formula, `name=formula`, which may read
the state and so is not constant. A *flag* is an event, declared with `global`.
"""
