"""Stop at input that the data refute, unless the user has said to go on."""

from ..runtime.notes import warn
from .options import ReadOptions


class RefutedError(ValueError):
    """The data refute the input. `trouble` says how. If it `is_vague`, it may have many causes."""

    trouble: str
    is_vague: bool


def refusal(trouble: str, cure: str, is_vague: bool = False) -> RefutedError:
    """Return the error that names a cause, its cure, and the way to go on."""
    error = RefutedError(f"{trouble} {cure} To go on as it is, add --no-check-data.")
    error.trouble, error.is_vague = trouble, is_vague
    return error


def refuse(
    trouble: str, cure: str, options: ReadOptions, overruled: bool = False, is_vague: bool = False
) -> None:
    """Raise the refusal. Only warn if checks are off, or if a flag has `overruled` this one."""
    if options.check_data and not overruled:
        raise refusal(trouble, cure, is_vague)
    warn(f"{trouble} {cure}")
