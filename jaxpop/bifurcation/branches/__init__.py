"""Steady states and cycles along one parameter, stable or not, and those born from them."""
