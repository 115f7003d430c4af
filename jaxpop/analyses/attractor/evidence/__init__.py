"""A file for each kind of evidence. They measure and judge; `machine` says what follows."""
