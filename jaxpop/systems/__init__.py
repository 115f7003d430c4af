"""What a model is: its state, its parameters and its year."""
