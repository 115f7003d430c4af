"""Many orbits, fast: tiles, compaction, vector maths and devices."""
