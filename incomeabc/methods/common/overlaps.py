"""Correlations between the estimates of two units that share clusters or records.

A run stores no household, so they are computed before fitting, from all units in the files,
regardless of sharding or `--only`. The correlation is that of the clusters' total influence, as in
Berger and Priam (2016).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Microdata, Unit, UnitOverlap
from incomeabc.errors import UnitError
from incomeabc.measures.direct import (
    compute_direct_estimates,
    compute_direct_influence,
    compute_imputation_share,
)
from incomeabc.methods.common.sample_rows import compute_mean_and_gini, select_record_measures
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.spec.root import Spec

# Unrelated samples often reuse identifiers. Units count as linked only if their income
# ranks correlate by this many standard errors.
_MIN_Z_SCORE = 2.33
_CACHE_SIZE = 32  # units whose influence values are cached


class _InfluenceTotals(NamedTuple):
    codes: Ints  # of the clusters or records, ascending
    values: Floats  # a row for each; every column has a sum of squares of 1, or is zero


class OverlapFinder:
    """Overlaps among units that differ in one `by` column, which `--change` compares."""

    def __init__(self, spec: Spec, units: Sequence[Unit]) -> None:
        self._spec = spec
        self._units = [u for u in units if isinstance(u.data, Microdata) and u.data.links]
        self._indices = {unit.label: position for position, unit in enumerate(self._units)}
        self._get_ranks = lru_cache(maxsize=None)(self._sum_ranks)
        self._get_influence = lru_cache(maxsize=_CACHE_SIZE)(self._sum_influence)

    def attach_overlaps(self, unit: Unit) -> Unit:
        if unit.label not in self._indices:
            return unit
        return replace(unit, overlaps=tuple(self._iter_overlaps(self._indices[unit.label])))

    def _iter_overlaps(self, index: int) -> Iterator[UnitOverlap]:
        key = self._units[index].key
        for other_index, unit in enumerate(self._units):
            if sum(unit.key[column] != value for column, value in key.items()) != 1:
                continue
            link = next(
                (k for k in ("cluster", "record") if self._is_linked(index, other_index, k)), None
            )
            if link is None:
                continue
            try:
                totals, columns = self._get_influence(index, link)
                other_totals, other_columns = self._get_influence(other_index, link)
            except UnitError:  # that unit's fit reports the error
                continue
            rows, other_rows = _find_common_codes(totals, other_totals)
            products = totals.values[rows].T @ other_totals.values[other_rows]
            correlations = {
                name: float(products[column, other_columns[name]])
                for name, column in columns.items()
                if name in other_columns
            }
            mean = compute_mean_and_gini(unit)[0]
            yield UnitOverlap(dict(unit.key), mean, link, correlations)

    def _is_linked(self, index: int, other_index: int, link: str) -> bool:
        first, second = self._get_ranks(index, link), self._get_ranks(other_index, link)
        if first is None or second is None:
            return False
        rows, other_rows = _find_common_codes(first, second)
        ranks, other_ranks = first.values[rows, 0], second.values[other_rows, 0]
        standard_error = np.sqrt((ranks @ ranks) * (other_ranks @ other_ranks) / max(rows.size, 1))
        return bool(ranks @ other_ranks > _MIN_Z_SCORE * standard_error)

    def _get_records(self, index: int) -> Microdata:
        data = self._units[index].data
        assert isinstance(data, Microdata)
        return data

    def _sum_ranks(self, index: int, link: str) -> _InfluenceTotals | None:
        records = self._get_records(index)
        if getattr(records.links, link) is None:
            return None
        ranks = (np.cumsum(records.weight) - records.weight / 2) / records.weight.sum()
        return _sum_by_link(records, link, ranks[:, None] - 0.5)

    def _sum_influence(self, index: int, link: str) -> tuple[_InfluenceTotals, dict[str, int]]:
        """Return influence totals and each measure's column, shrunk for independent imputations."""
        records, line = self._get_records(index), self._units[index].poverty_line
        measures = select_record_measures(self._spec, records, line)
        totals = _sum_by_link(records, link, compute_direct_influence(records, measures, line))
        if records.other_imputations:
            imputations = records.list_imputations()
            estimates = [compute_direct_estimates(item, measures, line) for item in imputations]
            totals.values[:] *= np.sqrt(
                [1 - compute_imputation_share(estimates, m.name) for m in measures]
            )
        return totals, {measure.name: position for position, measure in enumerate(measures)}


def _sum_by_link(records: Microdata, link: str, influence: Floats) -> _InfluenceTotals:
    codes, first, member = np.unique(
        getattr(records.links, link), return_index=True, return_inverse=True
    )
    design = records.design
    stratum = design.stratum[design.member[first]] if design else np.zeros_like(first)
    sizes = np.bincount(stratum)[stratum]
    values = np.empty((codes.size, influence.shape[1]))
    for column, contributions in enumerate(np.nan_to_num(influence.T)):
        sums = np.bincount(member, records.weight * contributions).astype(float)
        sums -= np.bincount(stratum, sums)[stratum] / sizes
        sums *= np.sqrt(sizes / np.maximum(sizes - 1, 1))
        values[:, column] = sums / (np.linalg.norm(sums) or 1.0)
    return _InfluenceTotals(codes, values)


def _find_common_codes(first: _InfluenceTotals, second: _InfluenceTotals) -> tuple[Ints, Ints]:
    """Return the positions in `first` and in `second` of their common codes."""
    positions = np.minimum(second.codes.searchsorted(first.codes), second.codes.size - 1)
    matches = np.flatnonzero(second.codes[positions] == first.codes)
    return matches, positions[matches]
