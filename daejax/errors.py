"""The errors that daejax raises, and the helpers that word them."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A mistake in a model, its parameters or the options of a call."""


class IllPosedError(ModelError):
    """White noise, or a derivative of it, reaches a signal that is measured or asked for."""


class DataError(ValueError):
    """A mistake in the data, or data that do not suit the model."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, and cut a long list short."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    return ", ".join(quoted) or "none"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence with a leading space that offers the closest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
