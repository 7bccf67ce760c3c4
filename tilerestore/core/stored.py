"""The mark of what a saved model is made of."""


class Stored:
    """A frozen dataclass of numbers, strings, None, tuples, arrays and other `Stored`.

    Each needs a row in `methods/stored.py`. A new field needs a default, for older models.
    """
