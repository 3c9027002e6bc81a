"""What localcov raises and warns with."""


class LocalcovError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class LocalcovWarning(UserWarning):
    """Something about the data that the user should know; the work goes on."""
