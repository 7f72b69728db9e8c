"""What `run --record` writes: samples as WFDB, and events as a log beside them."""
