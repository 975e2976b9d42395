"""The errors and warnings that a model can cause."""


class ModelError(ValueError):
    """A mistake in a model or an argument. The message names the cause."""


class SlowFunctionWarning(UserWarning):
    """A function could not be compiled and runs through a Python callback."""


class DenseBlockWarning(UserWarning):
    """An exact pattern holds a dense block, because a function could not be traced."""
