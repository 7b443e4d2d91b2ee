"""What the readers of data files raise."""


class DataError(Exception):
    """A fault in a data file. The caller adds which file and which key."""
