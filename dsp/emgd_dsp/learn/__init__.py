"""Finding units, refining them and keeping the bank."""
