"""The questions that are asked of one orbit, each as pure functions of its own state."""
