"""Errors that a user can act on. Each carries the exit code that the command ends with."""

EXIT_USAGE = 64
EXIT_DATA = 65
EXIT_UNAVAILABLE = 69
EXIT_CONFIG = 78


class ClockchoirError(Exception):
    """Says what happened, to which file or device, and what to do next."""

    exit_code = 1


class UsageError(ClockchoirError):
    """The command line is wrong."""

    exit_code = EXIT_USAGE


class DataError(ClockchoirError):
    """A data file cannot be read without guessing."""

    exit_code = EXIT_DATA


class UnavailableError(ClockchoirError):
    """A broker, service or folder that the command needs is not there."""

    exit_code = EXIT_UNAVAILABLE


class ConfigError(ClockchoirError):
    """A site or scenario is wrong. Retrying cannot help."""

    exit_code = EXIT_CONFIG


class DeviceError(ClockchoirError):
    """An instrument is silent, unplugged or talking nonsense. Reopening its port may help."""

    exit_code = EXIT_UNAVAILABLE


class DeviceSetupError(ConfigError):
    """An instrument is set up in a way that only its owner may change."""
