"""From a scan to every curve that bounds its periodic regions."""
