"""A model's state as numbers: its layout, the sizes of its entries, tangents and statistics."""
