"""The interactive map. Only `window` and `panels` draw; the rest runs in the background."""
