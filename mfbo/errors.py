"""The errors and warnings that mfbo raises, beside `ValueError` and `TypeError` for bad input."""


class FitError(RuntimeError):
    """Raised when a model cannot be fitted, as when no hyperparameters can be found that explain the data.

    Examples:
        >>> from botorch.sampling import SobolQMCNormalSampler
        >>> X = torch.linspace(0, 1, 4, dtype=torch.float64).unsqueeze(-1)
        >>> fantasies = mfbo.models.KrigingGP(X, X**2).fantasize(X[:1], SobolQMCNormalSampler(torch.Size([2])))
        >>> mfbo.fit(fantasies)
        Traceback (most recent call last):
        mfbo.errors.FitError: A model of fantasies cannot be fitted: ...
    """


class StudyError(RuntimeError):
    """Raised when a study cannot do what was asked in its current state.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=10)
        >>> study.result()  # before any run
        Traceback (most recent call last):
        mfbo.errors.StudyError: ...
    """


class StorageError(StudyError):
    """Raised when a study's file cannot be read or written. The file is left as it was.

    Examples:
        >>> mfbo.Study.load("missing.mfbo")
        Traceback (most recent call last):
        mfbo.errors.StorageError: There is no study in missing.mfbo.
    """


class DataWarning(UserWarning):
    """Warns that the data contradict what was said about them, or that part of them cannot be used.

    Examples:
        >>> import warnings
        >>> X = torch.tensor([[0, 1], [1, 1], [0, 2], [0.5, 2]], dtype=torch.float64)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = mfbo.models.MultiLevelGP(X, X[:, :1], levels=[1, 2])  # x = 0.5 has no run at level 1
        >>> caught[0].category is mfbo.errors.DataWarning
        True
    """


class FitWarning(UserWarning):
    """Warns that a fit is in doubt, because its search stopped before it converged or its sampler mixed poorly.

    Examples:
        >>> import warnings
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> with warnings.catch_warnings(action="error", category=mfbo.errors.FitWarning):  # raise it instead
        ...     model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> model.training
        False
    """
