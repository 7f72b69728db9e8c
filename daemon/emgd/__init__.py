"""Intramuscular EMG in, motor-unit firings out."""
