"""Options for summarising stored fits differently from their stored summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from incomeabc.errors import InputError, suggest_choice

INTERVAL_KINDS = ("hpd", "equal-tailed")
FIGURE_FORMATS = ("pdf", "svg", "png")
DEFAULT_DETAIL_COUNT = 6
_RANK_STEP, _MAX_RANKS = 0.01, 999


@dataclass(frozen=True)
class SummaryRequest:
    quantities: tuple[str, ...] = ()  # empty for the layout's default
    level: float = 0.95
    interval: str | None = None  # None for each method's default
    poverty_line: float | None = None
    ranks: tuple[float, ...] = ()  # for comparing two units; empty for the default

    @classmethod
    def parse_options(
        cls,
        quantities: Sequence[str],
        level: float,
        interval: str | None,
        line: float | None,
        ranks: str | None = None,
    ) -> SummaryRequest:
        """Validate the options. Each item of `quantities` may be a comma-separated list."""
        if not 0 < level < 1:
            raise InputError(f"--level is a fraction between 0 and 1, such as 0.9, not {level:g}.")
        if interval is not None and interval not in INTERVAL_KINDS:
            hint = suggest_choice(interval, INTERVAL_KINDS)
            raise InputError(f"unknown interval '{interval}'. {hint}")
        if line is not None and not 0 < line < math.inf:
            raise InputError(f"--poverty-line must be a positive amount, not {line:g}.")
        items = [quantities] if isinstance(quantities, str) else quantities
        names = [name.strip() for item in items for name in _split_names(item)]
        unique_names = tuple(dict.fromkeys(filter(None, names)))
        return cls(unique_names, level, interval, line, _parse_ranks(ranks))


def _split_names(item: str) -> list[str]:
    """Split `item` at commas, unless it has brackets as the wealth model's parameters do."""
    return [item] if "[" in item else item.split(",")


def _parse_ranks(text: str | None) -> tuple[float, ...]:
    """Parse FIRST:LAST, FIRST:LAST:STEP, or a comma-separated list."""
    if text is None:
        return ()
    try:
        ranks = [float(part) for part in text.split(":" if ":" in text else ",")]
        if ":" in text:
            first, last, step = ranks if len(ranks) > 2 else [*ranks, _RANK_STEP]
            count = min(math.floor((last - first) / step + 1e-9), _MAX_RANKS) + 1
            steps = [round(first + k * step, 12) for k in range(count)]
            ranks = [*steps, last] if first <= last and step > 0 else []
    except ValueError, ArithmeticError:
        ranks = []
    if not (0 < len(set(ranks)) <= _MAX_RANKS and all(0 < rank < 1 for rank in ranks)):
        raise InputError(
            f"--ranks takes up to {_MAX_RANKS} fractions strictly between 0 and 1, as in 0.1:0.9, "
            f"0.1:0.9:0.05 or 0.1,0.5,0.9, and not '{text}'."
        )
    return tuple(sorted(set(ranks)))
