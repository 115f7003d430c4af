"""Bifurcations as curves in two parameters, traced side by side."""
