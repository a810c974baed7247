"""The errors that users are meant to read."""


class HyperAiriError(RuntimeError):
    """A run cannot go on. The message names the cause and the remedy."""


class ParameterError(HyperAiriError, ValueError):
    """A parameter has a value that cannot be used."""


class DataError(HyperAiriError):
    """A MeasurementSet, image or other file cannot be used."""
