"""Exactly where behaviour changes: thresholds, their normal forms, and their curves."""
