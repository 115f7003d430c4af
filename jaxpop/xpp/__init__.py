"""Reading XPPAUT's .ode files: bytes → lines → statements → a graph of operations → a model."""
