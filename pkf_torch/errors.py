"""The exception for a user's mistake, and the warning for an input that is not all there."""


class InputError(ValueError):
    """A mistake in an argument, an option or a file. Its message names the cause and the remedy.

    The `pkf` command reports it in one line. Any other `ValueError` is a fault in the program, and shows its traceback.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


class CutShortWarning(UserWarning):
    """An input ends before it should, and what decodes of it is used. The `pkf` command then exits with the code 1."""
