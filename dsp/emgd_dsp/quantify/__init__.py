"""Measures of MUPs, of firing patterns and of the signal."""
