"""The errors and warnings that mfbo raises, beside `ValueError` and `TypeError` for bad input."""

import importlib
from types import ModuleType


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


def _import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra. "
            f'From a clone of mfbo: pip install ".[{extra}]"'
        ) from error
