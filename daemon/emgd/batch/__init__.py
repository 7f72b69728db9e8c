"""Decomposing recordings in files: one job a recording, on this machine's cores or on a Dask cluster."""
