class SourceError(Exception):
    """A source cannot be used. The message names the cause and the remedy."""
