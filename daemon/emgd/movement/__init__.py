"""Movement decoding joined to files and to the daemon."""
