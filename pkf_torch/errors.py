"""The exception for a user's mistake."""


class InputError(ValueError):
    """A mistake in an argument, an option or a file. Its message names the cause and the remedy.

    The `pkf` command reports it in one line. Any other `ValueError` is a fault in the program, and shows its traceback.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
