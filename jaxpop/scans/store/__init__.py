"""Results on disk or behind a URL, as Zarr that is written chunk by chunk."""
