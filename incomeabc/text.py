"""Formatting, escaping and ordering of text, for every layer."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def join_truncated(labels: Sequence[str], limit: int = 5) -> str:
    """Join the first `limit` distinct `labels`, and count the others."""
    labels = list(dict.fromkeys(labels))
    overflow = [f"and {len(labels) - limit} more"] if len(labels) > limit else []
    return "; ".join([*labels[:limit], *overflow])


def escape_controls(text: str) -> str:
    """Escape control characters in `text`, so that a terminal does not interpret them."""
    if text.isprintable():
        return text
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs") else char for char in text
    )


def write_stderr(*messages: str) -> None:
    """Write `messages` to standard error, ignoring `OSError` so that a batch continues."""
    with suppress(OSError):
        for message in messages:
            print("\n".join(map(escape_controls, message.split("\n"))), file=sys.stderr, flush=True)


def to_natural_key(text: str) -> tuple[list[str | tuple[int, str]], str]:
    """Return a sort key that puts D2 before D10.

    Seeded draws depend on this order, which differs from natsort's for accented letters.
    """
    parts = re.split(r"([0-9]+)", text.casefold())
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if index % 2 else part
        for index, part in enumerate(parts)
    ], text


def to_decimal_key(text: str) -> list[tuple[float, str]]:
    """Return a sort key that reads decimals, for the wave order 9.25, 9.5, 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return [(float(part), "") if index % 2 else (0.0, part) for index, part in enumerate(parts)]


def normalize_text(text: str) -> str:
    """Return `text` in NFKC, without case or repeated spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def normalize_label(label: str) -> str:
    """Apply `normalize_text`, and remove final punctuation."""
    return normalize_text(label).rstrip(".,;: ")


def find_similar_labels(labels: Iterable[str]) -> tuple[str, str] | None:
    """Return the first two labels that differ only in case, spacing or final punctuation."""
    first_labels: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        normalized = normalize_label(label)
        if first_labels.setdefault(normalized, label) != label:
            return first_labels[normalized], label
    return None
