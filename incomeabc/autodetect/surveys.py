"""Candidate specs for surveys with standard columns: IPUMS, ACS PUMS, LIS, LWS and the SCF."""

import re
from collections.abc import Iterator

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec, SpecKeys
from incomeabc.autodetect.profile import TableProfile
from incomeabc.io.sheet import Sheet
from incomeabc.io.statistical import ELEMENT

_HOUSEHOLD_WEIGHTS = ("ASECWTH", "HHWT", "HWTSUPP")
_PERSON_WEIGHTS = ("ASECWT", "PERWT", "WTSUPP")
# By variable: its weights, and the minimum digits of its N/A and missing codes.
_IPUMS = {
    "HHINCOME": (_HOUSEHOLD_WEIGHTS, 7),
    "INCTOT": (_PERSON_WEIGHTS, 7),
    "FTOTINC": (_PERSON_WEIGHTS, 7),
    "INCEARN": (_PERSON_WEIGHTS, 7),
    "INCWAGE": (_PERSON_WEIGHTS, 6),
}
_SUPPORT = 20  # above anything that is only inferred


def iter_survey_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    for candidate in (
        *_iter_ipums_candidates(profile),
        *_iter_acs_candidates(profile),
        *_iter_lis_candidates(profile),
        *_iter_scf_candidates(profile),
    ):
        yield CandidateSpec({"kind": "micro"}, _SUPPORT) + candidate


def _find_columns(sheet: Sheet, *names: str) -> list[str]:
    return [column for name in names if (column := sheet.find_column(name))]


def _build_replicate_keys(sheet: Sheet, stem: str, method: str) -> SpecKeys:
    if not sheet.has_columns(f"{stem}1", f"{stem}80"):
        return {}
    return {"replicates": {"columns": f"{stem}*", "method": method}}


def _iter_ipums_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    sheet = profile.sheet
    for variable, (weights, nines) in _IPUMS.items():
        name, weight = sheet.find_column(variable), _find_columns(sheet, *weights)
        if name not in profile.numbers or not weight:
            continue
        values, conditions = profile.read_numbers(name), []
        # The codes are the highest values that the variable's width allows.
        highest = np.nanmax(values)
        if re.fullmatch(rf"9{{{nines - 1},}}[789]", f"{highest:.0f}"):
            conditions.append(f"{name} < {highest // 10 * 10 + 7:.0f}")
        if (profile.read_numbers(weight[0]) < 0).any():  # as a few are in the CPS of the 1960s
            conditions.append(f"{weight[0]} >= 0")
        is_household = weights == _HOUSEHOLD_WEIGHTS
        if is_household and sheet.has_columns("PERNUM"):
            conditions.append(f"{sheet.find_column('PERNUM')} = 1")
        replicate_stem = "REPWT" if is_household else "REPWTP"
        is_cps = weight[0].upper() not in ("HHWT", "PERWT")
        keys = {
            "by": _find_columns(sheet, "COUNTRY", "YEAR") or _find_columns(sheet, "SAMPLE"),
            "filter": " AND ".join(conditions),
            "income": name,
            "weight": weight[0],
            **_build_replicate_keys(sheet, replicate_stem, "cps" if is_cps else "acs"),
        }
        negative = [code for code in (-9999997, -999998) if (values == code).any()]
        description = f"IPUMS records of {'households' if is_household else 'persons'}"
        is_total = variable in ("HHINCOME", "INCTOT")
        yield CandidateSpec(keys | {"missing": negative}, is_total, description=description)


def _get_acs_price_factor(profile: TableProfile) -> str:
    """ADJINC converts to one year's prices. It is in millionths, except in the Census API."""
    name = profile.sheet.find_column("ADJINC")
    if name not in profile.numbers:
        return ""
    factors = profile.read_numbers(name)
    is_millionths = factors[~np.isnan(factors)] > 1000
    if is_millionths.all():
        return f" * {name} / 1000000"
    if is_millionths.any():
        return f" * IF({name} > 1000, {name} / 1000000, {name})"
    return f" * {name}"


def _iter_acs_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    sheet = profile.sheet
    for variable, weight, record_type in (
        ("HINCP", "WGTP", "households"),
        ("PINCP", "PWGTP", "persons"),
    ):
        if sheet.has_columns(variable, weight):
            name = sheet.find_column(variable)
            is_merged = record_type == "households" and sheet.has_columns("SPORDER")
            keys = {
                "filter": f"{name} IS NOT NULL"
                + f" AND {sheet.find_column('SPORDER')} = 1" * is_merged,
                "income": f"{name}{_get_acs_price_factor(profile)}",
                "weight": sheet.find_column(weight),
                **_build_replicate_keys(sheet, weight, "acs"),
            }
            yield CandidateSpec(keys, description=f"ACS PUMS records of {record_type}")


def _iter_lis_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    sheet = profile.sheet
    weights = _find_columns(sheet, "hpopwgt", "hwgt")
    if not weights or not sheet.has_columns("hid"):
        return
    keys: SpecKeys = {"by": _find_columns(sheet, "dname") or _find_columns(sheet, "iso2", "year")}
    imputation = sheet.find_column("inum")
    if imputation and profile.get_codes(imputation, all_rows=True).n_unique() > 1:
        keys["imputation"] = imputation
    keys["weight"] = weights[0]
    if (name := sheet.find_column("dnw")) in profile.numbers:
        yield CandidateSpec(keys | {"income": name}, 1, description="LWS households' net worth")
    if (name := sheet.find_column("dhi")) in profile.numbers:
        keys["income"] = name
        if size := sheet.find_column("nhhmem"):
            scale = {"scale": "square-root", "size": size, "weighting": "persons"}
            optional_keys = {"coding": ("lis", "top and bottom coding, as in LIS's Key Figures")}
            description = "LIS equivalised incomes of persons"
            candidate = CandidateSpec(keys, 1, description=description, optional_keys=optional_keys)
            yield candidate.add_keys(equivalence=scale)
        yield CandidateSpec(keys, description="LIS households' incomes")


def _iter_scf_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    sheet = profile.sheet
    case, weights = sheet.find_column("Y1"), _find_columns(sheet, "WGT", "X42001")
    if not weights or not (case in profile.numbers or sheet.has_columns("WT1B1")):
        return
    keys: SpecKeys = {"by": _find_columns(sheet, "YEAR"), "weight": weights[0]}
    if case in profile.numbers and np.unique(profile.numbers[case] % 10).size == 5:
        keys["imputation"] = f"MOD({case}, 10)"
    elif copies := _find_columns(sheet, "implicate", ELEMENT):  # as R's packages hold them
        keys["imputation"] = copies[0]
    if sheet.has_columns("WT1B1", "MM1"):
        keys["replicates"] = {"columns": "wt1b*", "multiplicity": "mm*", "method": "scf"}
    elif sheet.has_columns("WT1B1", "WT1B2"):  # multiplied out already
        keys["replicates"] = {"columns": "wt1b*", "method": "bootstrap"}
    for name in _find_columns(sheet, "NETWORTH", "INCOME", "ASSET", "X5729"):
        description = "Survey of Consumer Finances records"
        yield CandidateSpec({"income": name} | keys, description=description)
