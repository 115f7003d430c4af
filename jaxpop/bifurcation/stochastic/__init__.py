"""Thresholds under random drivers: their `search`, and the `threshold` that users see."""
