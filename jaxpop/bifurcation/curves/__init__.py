"""Bifurcations as curves in two parameters, continued side by side."""
