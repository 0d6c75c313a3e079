"""Profiles of a table's first rows, and of a column's values over one unit's groups."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
import polars as pl

from incomeabc.autodetect.candidate_spec import CandidateSpec
from incomeabc.data.heaps import is_round
from incomeabc.errors import InputError
from incomeabc.io.cells import mark_numbers, to_codes, to_numbers
from incomeabc.io.files import open_sheet
from incomeabc.io.sheet import ROW, Sheet
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.files import ReadOptions

_MAX_ROWS, _MAX_CELLS, _MAX_COLUMNS = 30_000, 2_000_000, 2000
_MAX_KEYS = 8
COMMON_GROUP_COUNTS = (4, 5, 10, 20, 100, 1000)
BOUND_HINTS = frozenset({"lower", "upper", "threshold"})
# Role hints in a column's name or label, in the languages common in official statistics.
_INCOME = (
    r"income|\binc\b|\b(hh?|eq|fam|tot|net|disp|p|r|real)+inc|inc(tot|wage|earn)|einkomm|revenu"
    r"|\bingres|\bing\b|\brenta|\brenda|rendiment|reddit|inkom|inntekt|indkomst|\btulo|dochod"
    r"|prijem|prijm|jovedelem|venit|gelir|pendapatan|niveau de vie|доход|дохід|소득|所得|收入|年収"
    r"|\b(dhi|hx090|hy020|agi|ipcf|itf|ictpc|ytot\w*|y)\b"
)
_HINTS = {
    "income": _INCOME,
    "money": (
        rf"{_INCOME}|welfare|consum|expend|\bexp\b|earn|wage|salar|salai|\bpay\b|wealth|worth|lohn"
        r"|gehalt|verdienst|gasto|despesa|depense|ausgabe|vermogen|patrimo|\bm?pce\b|sueldo|급여"
        r"|зарплат|工资"
    ),
    "all_sources": (
        r"\b(tot|eq|dispo|net|hh|household|fam|pc\b|per capita|verfugbar|aquivalen|hogar|menage)"
    ),
    "weight": (
        r"weight|wgt|wght|\b[a-z]{0,5}wt\b|\b[hp]?w\b|gewicht|hochrech|poids|\bpeso|\bpond|\bfa[ck]?tor"
        r"|\bfex|\bfac\b|expan|\bexpr\b|\bvikt|\bvekt|\bwaga|\bvaha|\bpaino|\bmult\b|\bвес|가중|权重"
        r"|\b([pr]b0[45]0|db090|v1028|v1032|hw0010)\b"
    ),
    "frequency": r"\bfre[qck]|haufigkeit|\bf ?weight|\bfw\b|частота",
    "count": (
        r"\b(counts?|n|^no|nr|num|nb|pop|obs|w)\b|number|\bfre[qck]|households|persons|people|returns"
        r"|famil[il]|population|taxpayers|filers|units|anzahl|haushalte|personen|pflichtige|nombre"
        r"|effectif|menages|foyers|numero|hogares|personas|casos|pessoas|domicilios|contribu|aantal"
        r"|antal|liczba|pocet|haufigkeit|числ|количество|인원|가구|人数|世帯|户数"
    ),
    "mean": (
        r"\bmean|avg|average|mittel|durchschn|moyen|\bmedi[ao]\b|promedio|gemiddeld|medel|sredni"
        r"|prumer|przecietn|keskiarvo|genn?omsnit|gjennomsnit|gennemsnit|atlag|ortalama|средн|평균|平均"
    ),
    "median": r"media+n|медиан|중위|中位|中央値",
    "above": r"\btop ?(avg|average|mean|sh)|\babove\b",
    "total": r"\btotal|\bsum|aggregate|amount|gesamt|betrag|montant|\bmonto|\bmasse|сумм|총|総|总",
    "share": (
        r"share|\bsh\b|pct|percent(?!il)|%|proportion|anteil|prozent|\bpart\b|pourcent|porcent"
        r"|participa|quota|andel|aandeel|udzial|доля|lorenz|비중|割合"
    ),
    "running": r"\b(a?cum|kum)|running",
    "lower": (
        r"\b(lower|low|lo|min|minim\w*|from|lb|von|ab|desde|inf|inferi\w*|unter\w*|od|от)\b|하한|下限"
    ),
    "upper": (
        r"\b(upper|high|hi|max|maxim\w*|to|ub|bis|hasta|ate|sup|superi\w*|ober\w*|до)\b|상한|上限"
    ),
    "threshold": (
        r"thresh|\bthr\b|cut ?(off|point)|limit|bound|grenze|schwelle|seuil|umbral|soglia|\bgrens"
        r"|raja\b|порог|границ|경계"
    ),
    "quantile": (
        r"de[czs][iy]l|[qk][uvw]intil|[qck][uvw]a[rn]til|[cz]entil|ventil|vigintil|fifth|tenth"
        r"|дециль|квинтиль|분위|分位"
    ),
    "quartile": r"[qck][uvw]artil",
    "quintile": r"[qk][uvw]intil|fifth|квинтиль",
    "end": (
        r"\b(top|bottom|rich\w*|poor\w*|highest|lowest|last|first|unterste\w*|oberste\w*|pobre\w*"
        r"|ric[oa]s?|pauvres?)\b"
    ),
    "log": r"\b(ln|log)|\bl(wage|inc|earn|sal|cons|exp|faminc|y\b)",
    "n": r"^(n|n ?obs|sample( size)?|observations)$",
    "gini": r"gini|джини",
    "dated": r"(?<![0-9])(19|20)[0-9]{2}(?![0-9])",
    "unit": (
        r"\b(country|cntry|iso ?[23]?|geo|year|wave|survey|jahr|welle|land|annee|pays|ano|anio|anno"
        r"|pais|paese|jaar|rok|год|страна|연도|[hdpr]b0[12]0)\b"
    ),
    "biography": r"birth|born|immig|educ|school|geburt|naiss|nacim|built|origin",
    "imputation": r"imput|implic|\b(imp|inum|mi m|mj|im0100)\b",
    "cluster": r"\b(psu|upm|upa|cluster|conglom\w*)\b",
    "strata": r"\b(e?strat(a|um|o|e))\b",
    "id": r"\b(hh?|p|case|person|household)?id\b|serial|^hh$|\b(folio\w*|index|code|zip|fips)\b",
    "body": r"height|\bbmi\b|\b(kg|lbs?|pounds)\b|korper|grosse\b|estatura|altura",
    "age": r"\b(age|alter|edad|idade|eta|leeftijd|wiek|возраст|연령)\b|年齢|年龄",
    "other": (
        r"hours|stunden|heures|horas|weeks|educ|exper|tenure|height|\bbmi\b|score|\biq\b|\brate\b"
        r"|\btax(es)?\b|price|\brent\b|\bsq\b|error|\b(se|sd|moe|rse|flag|line|scale|cpi|ppp)\b"
    ),
}
# By role: the supporting hints, and the contradicting hints.
_ROLE_HINTS = {
    "mean": (
        {"mean"},
        {*BOUND_HINTS, "share", "median", "running", "count", "age", "other", "log"},
    ),
    "total": ({"total"}, {*BOUND_HINTS, "share", "mean", "median", "running", "age", "other"}),
    "share": ({"share"}, {*BOUND_HINTS, "count", "other"}),
    "size": ({"count"}, {*BOUND_HINTS, "mean", "median", "age", "other", "id", "unit", "gini"}),
    "lower": ({"lower", "threshold"}, {"upper", "mean", "share", "count", "age", "log"}),
    "upper": ({"upper", "threshold"}, {"lower", "mean", "share", "count", "age", "log"}),
    "cut": (BOUND_HINTS, {"mean", "share", "count", "age", "log"}),
}
# Approximate limit on the last log step of equal groups' means over the previous step.
_MAX_LOG_STEP_RATIO = 3.0


@lru_cache(maxsize=4096)
def detect_hints(text: str) -> frozenset[str]:
    """Return the keys of `_HINTS` whose patterns match `text`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced))
    words = re.sub(r"[^\w%]+|_", " ", unicodedata.normalize("NFC", unaccented)).strip()
    forms = (words, re.sub(r" ?[0-9]+$", "", words)) if len(words) > 3 else (words,)
    return frozenset(
        role for role, hint in _HINTS.items() if any(re.search(hint, form) for form in forms)
    )


class TableProfile:
    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self.options = sheet, options
        names = [name for name in sheet.columns[:_MAX_COLUMNS] if sheet.columns.count(name) == 1]
        rows = min(_MAX_ROWS, _MAX_CELLS // max(len(names), 1))
        self.head = sheet.read_head(names, rows)
        self.height = self.head.height
        self.is_complete = self.height < 0.99 * rows
        self.names = [name for name in names if not self.head[name].dtype.is_nested()]
        self.numbers: dict[str, Floats] = {}  # NaN where a cell holds none
        self.errors: list[InputError] = []
        self._codes: dict[tuple[str, bool], pl.Series] = {}
        self._statistic: dict[str, str] = {}  # by column; set by `select_statistic`
        for name in self.names:
            try:
                values, unreadable = to_numbers(self.head[name], sheet, options)
            except InputError as error:
                self.errors.append(error)
                continue
            # A table's bounds and labels may end in a word or two, such as "and over".
            if values.count() > (0 if unreadable is None else 2 * unreadable.count()):
                self.numbers[name] = values.to_numpy()
        self.texts = [name for name in self.names if name not in self.numbers]

    def get_hints(self, name: str) -> frozenset[str]:
        """Return the hints from the column's `name`, variable label and selected statistic."""
        label = self.sheet.variable_labels.get(name, "")
        statistic = self._statistic.get(name, "")
        return detect_hints(name) | detect_hints(label) | detect_hints(statistic)

    def select_statistic(self, column: str, statistic: str) -> TableProfile:
        """Return the rows where `column` is `statistic`, adding its hints to their values."""
        rows = (self.get_codes(column) == statistic).fill_null(False)
        part = copy(self)
        part.head, part.height, part._codes = self.head.filter(rows), int(rows.sum()), {}
        part.numbers = {name: values[rows.to_numpy()] for name, values in self.numbers.items()}
        part._statistic = {
            name: statistic
            for name, values in part.numbers.items()
            if np.unique(values).size > part.height / 3
            and not detect_hints(name) & {"quantile", "unit"}
        }
        return part

    def find_columns(self, role: str) -> list[str]:
        return [name for name in self.names if role in self.get_hints(name)]

    def get_codes(self, name: str, all_rows: bool = False) -> pl.Series:
        all_rows = all_rows and not self.is_complete
        if (name, all_rows) not in self._codes:
            cells = self.sheet.read([name]) if all_rows else self.head
            self._codes[name, all_rows] = to_codes(cells[name])
        return self._codes[name, all_rows]

    def read_numbers(self, name: str) -> Floats:
        """Return the column `name` as numbers, for every row of the file."""
        if self.is_complete:
            return self.numbers[name]
        return to_numbers(self.sheet.read([name])[name], self.sheet, self.options).values.to_numpy()

    def is_headerless(self) -> bool:
        """Return whether numeric columns' names are all numbers, not years, ranks or indices."""
        names = pl.Series(list(self.numbers), dtype=pl.String)
        if names.is_empty() or not all(mark_numbers(names.to_list())):
            return False
        try:
            values = to_numbers(names, self.sheet, self.options).values.to_numpy()
        except InputError:
            return False
        steps = np.diff(values)
        is_numbering = values[0] in (0, 1) and (steps == 1).all()
        is_ranks = len(values) > 2 and (steps > 0).all() and values[-1] <= 100
        return not (is_year_column(values) or is_numbering or is_ranks)

    @cached_property
    def total_row(self) -> dict[str, float]:
        """The numbers in a first or last row of totals, which the reader leaves out."""
        has_total_row = any(note.code == "io.total_row_dropped" for note in self.sheet.notes)
        if not (self.is_complete and has_total_row):
            return {}
        options = self.options.model_copy(update={"totals": "keep"})
        with_totals = TableProfile(open_sheet(self.sheet.path, options), options)
        extra = (~with_totals.head[ROW].is_in(self.head[ROW].to_list())).arg_true()
        return {
            name: values[index]
            for name, values in with_totals.numbers.items()
            for index in extra[:1]
        }

    def list_key_columns(self, excluded: Sequence[str] = ()) -> list[str]:
        """Return the columns that could identify a unit, most likely first."""
        available = [name for name in self.names if name not in excluded]
        hinted = [name for name in available if "unit" in self.get_hints(name)]
        texts = [name for name in available if name in self.texts]
        keys = [
            name
            for name in dict.fromkeys([*hinted, *available[:2], *texts[:6], *available[:8]])
            if name not in self.numbers or is_integral(self.numbers[name])
        ]
        return keys[:_MAX_KEYS]

    def find_row_keys(
        self, excluded: Sequence[str], label_column: str | None = None
    ) -> list[str] | None:
        """Return the smallest set of columns that, with `label_column`, identifies every row."""
        labels = [self.get_codes(label_column, all_rows=True)] if label_column else []
        if self.height == 1 or (labels and labels[0].is_unique().all()):
            return []
        keys = self.list_key_columns(excluded)
        keys = [name for name in keys if not self.get_codes(name).has_nulls()]
        # Try names first, since a column such as population is unique only by coincidence.
        names = [key for key in keys if key in self.texts or self.get_hints(key) & {"unit", "id"}]
        for candidates in (names, keys):
            for size in range(1, 5):
                for subset in combinations(candidates, size):
                    codes = [self.get_codes(name, all_rows=True) for name in subset]
                    frame = pl.DataFrame([*labels, *codes])
                    if frame.n_unique() == frame.height:
                        return list(subset)
        return None


def is_integral(values: Floats) -> bool:
    return bool((values[np.isfinite(values)] % 1 == 0).all())


def is_year_column(values: Floats) -> bool:
    finite = values[np.isfinite(values)]
    return (
        bool(finite.size)
        and is_integral(finite)
        and bool(1800 <= finite.min() <= finite.max() <= 2100)
    )


@dataclass(frozen=True)
class GroupSeries:
    columns: str | list[str]  # one column of a long table, or a run of a wide one's
    hints: frozenset[str]
    values: Floats
    position: int = 0  # among the table's columns of numbers

    @property
    def title(self) -> str:
        names = self.columns
        return names if isinstance(names, str) else f"{names[0]} to {names[-1]}"

    @property
    def money_bonus(self) -> float:
        """The extra support for reading this series as amounts."""
        return 0.5 * ("money" in self.hints)

    def assign_role(
        self, role: str, key: str, description: str = "", support: float = 0
    ) -> CandidateSpec:
        """Return a candidate that assigns this series to `key`, scored by its hints for `role`."""
        supporting, contradicting = _ROLE_HINTS[role]
        candidate = CandidateSpec({key: self.columns}, support, description=description)
        if self.hints & supporting and not (role == "share" and "count" in self.hints):
            return candidate.add_support(1)
        reason = f"the name of {self.title} suggests something else"
        return candidate.add_warning(reason, self.hints & contradicting, penalty=2)


def is_increasing(values: Floats) -> bool:
    """Return whether `values` increase, allowing rounding errors and ties (such as zeros)."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    tolerance = 0.02 * np.abs(values[1:]) if len(values) > 19 else 1e-9
    min_rising_share = 0.3 if len(values) > 19 else 0.6
    return bool((steps >= -tolerance).all() and (steps > 0).mean() > min_rising_share)


def match_total(total: float, tolerance: float = 0.015) -> int | None:
    """Return 1 or 100 if `total` is within the relative `tolerance` of it, else None."""
    return next((target for target in (1, 100) if abs(total / target - 1) <= tolerance), None)


def match_share_total(values: Floats) -> int | None:
    """Apply `match_total` to the sum of `values`, with twice the tolerance for integers."""
    return match_total(values.sum(), 0.03 if (values % 1 == 0).all() else 0.015)


def has_round_values(values: Floats) -> bool:
    """Return whether most `values` are round, like the bounds 25,000 or 24,999 and unlike means."""
    positive = [value for value in values.tolist() if 0 < value < np.inf]
    round_count = sum(any(map(is_round, (value, value + 1, value - 1))) for value in positive)
    return bool(positive) and round_count >= 0.7 * len(positive)


def is_lorenz(cumulative: Floats, sizes: Floats) -> bool:
    """Return whether the `cumulative` income shares are roughly convex for groups of `sizes`."""
    occupied = sizes > 0
    slopes = np.diff(cumulative, prepend=0.0)[occupied] / sizes[occupied]
    if len(slopes) < 2 or not np.isfinite(slopes).all():
        return False
    return bool((np.diff(slopes) > -0.1 * np.abs(slopes).mean()).all() and slopes[-1] > slopes[0])


def iter_equal_groups(series: GroupSeries, label_hints: frozenset[str]) -> Iterator[CandidateSpec]:
    """Yield candidates for `series` as values of equal groups, or thresholds between them.

    `label_hints` are the hints of the groups' labels, such as quintile.
    """
    values, count = series.values, len(series.values)
    if not np.isfinite(values).all():
        if count in COMMON_GROUP_COUNTS and is_increasing(values[:-1]) and np.isnan(values[-1]):
            yield series.assign_role("upper", "upper", "thresholds of equal groups")
        return
    if not is_increasing(values):
        return
    bonus, is_common_count = series.money_bonus, count in COMMON_GROUP_COUNTS
    as_cumulative = series.assign_role("share", "income_share", "cumulative shares", bonus)
    if is_common_count and match_share_total(values) and not series.hints & {"mean", *BOUND_HINTS}:
        yield series.assign_role("share", "income_share", "shares of equal groups", 1 + bonus)
        return
    is_convex = is_lorenz(values, np.ones(count))
    if is_common_count and match_total(values[-1], 0.002) and is_convex:
        if np.ptp(np.diff(values, prepend=0.0)) > 0.01 * values[0]:  # and so not the ranks
            yield as_cumulative.add_support(1)
        return
    # Four values are quartile means or quintile thresholds.
    if count + 1 in COMMON_GROUP_COUNTS and not (count == 4 and "quartile" in label_hints):
        cuts = series.assign_role("cut", "upper", "thresholds between equal groups", bonus)
        total = 1 if values[-1] < 1 else 100
        could_be_shares = values[-1] < 100 and not series.hints & BOUND_HINTS
        yield cuts.add_warning(
            f"{series.title} may be shares, with the top group's left out",
            could_be_shares and (is_convex or 0.3 < values.sum() / total < 0.85),
        )
        if could_be_shares and is_lorenz(np.append(values, total), np.ones(count + 1)):
            yield as_cumulative.add_keys(cumulative=True)
    if is_common_count and not (count == 4 and "quintile" in label_hints):
        yield from (candidate.add_support(bonus) for candidate in _iter_means_and_bounds(series))


def _iter_means_and_bounds(series: GroupSeries) -> Iterator[CandidateSpec]:
    """Yield `series` as means, and as bounds if an end jumps like a sample maximum or minimum."""
    values = series.values
    with np.errstate(all="ignore"):
        steps = np.diff(np.log(values))
        jumps = {
            "upper": not steps[-1] < _MAX_LOG_STEP_RATIO * steps[-2],
            "lower": not steps[0] < _MAX_LOG_STEP_RATIO * steps[1],
        }
        # Lower bounds also lack the larger last step that means have.
        jumps["lower"] |= bool(steps[-1] < 1.25 * steps[-2])
    means = series.assign_role("mean", "mean", "means of equal groups")
    yield means.add_warning(
        f"{series.title} may be shares that do not add up",
        "mean" not in series.hints and match_total(values.sum(), 0.3),
    )
    for key, has_jump in jumps.items():
        if has_jump or series.hints & BOUND_HINTS:
            support = 0 if has_jump else -0.5
            bounds = series.assign_role(key, key, f"{key} bounds of equal groups", support)
            yield bounds.add_keys(population_share=1 / len(values))
