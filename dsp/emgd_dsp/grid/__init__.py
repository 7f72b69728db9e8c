"""What only surface grids need: whitening, separation, and their hot path."""
