"""What a model's traced equations prove, for all states and all values of what varies."""
