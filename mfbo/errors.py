"""The errors and warnings that mfbo raises, beside `ValueError` and `TypeError` for bad input."""


class FitError(RuntimeError):
    """No hyperparameters could be found that explain the data."""


class StudyError(RuntimeError):
    """A study cannot do what was asked in its present state."""


class StorageError(StudyError):
    """A study's file cannot be read or written. It is left as it was."""


class DataWarning(UserWarning):
    """The data contradict what was said about them, or part of them cannot be used."""


class FitWarning(UserWarning):
    """A fit returned, but its result is in doubt."""
