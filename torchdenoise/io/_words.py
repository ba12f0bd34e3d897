"""Wording that the notes on files share."""

from collections.abc import Sequence


def listed(names: Sequence[str]) -> str:
    """Names in a sentence, each once, and not too many."""
    names = list(dict.fromkeys(names))
    names = names if len(names) <= 12 else [*names[:11], f"{len(names) - 11} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
