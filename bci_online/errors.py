"""The one exception that users meet, and helpers for wording it."""

from collections.abc import Iterable


class BciError(Exception):
    """A problem with input or set-up. The message names the cause and the way out."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def unknown(what: str, name: str, known: Iterable[str]) -> BciError:
    """Word the error for a name that does not exist, with the nearest one that does."""
    from difflib import get_close_matches

    names = list(known)
    by_lower = {known_name.lower(): known_name for known_name in names}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return BciError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(names, 40)}.")
