class DataError(ValueError):
    """The data or settings cannot be used. The message names the cause and the remedy."""
