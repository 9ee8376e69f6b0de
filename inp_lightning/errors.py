"""What the package raises and warns when the cause lies in the user's input."""


class UserError(ValueError):
    """A mistake the user can mend. Commands print its message, which names the remedy, and no traceback."""


class UserNotice(UserWarning):
    """Something the user should know about a result. Commands print it as one plain line."""
