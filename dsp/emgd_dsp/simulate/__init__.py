"""Needle EMG with its truth."""
