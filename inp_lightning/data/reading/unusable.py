"""The fault that fails one run, where a `UserError` stops the study to ask."""


class UnusableResult(ValueError):
    """The message completes the sentence "The simulator ..."."""
