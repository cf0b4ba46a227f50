"""Defaults that can be told from the same value when a user gives it."""


class Default(str):
    """It equals its string and prints as it, so a released signature stays as it was."""


# It gives way to the weak relaxation where images are large.
DEFAULT_RELAXATION = Default("strong")
