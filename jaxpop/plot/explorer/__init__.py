"""The interactive map. `sources` run in the background, and only the window's thread draws."""
