tongues_a=tongues_b=None
