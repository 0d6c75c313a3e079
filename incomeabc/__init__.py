"""Income distributions and inequality, with uncertainty estimates, from incomplete data."""

import time

from incomeabc.errors import IncomeabcError, InputError
from incomeabc.version import __version__
lazy from incomeabc.api import (
    check,
    compile_kernels,
    examples,
    fit,
    init,
    load_run,
    pool,
    simulate,
    study,
    summarize,
    write_report,
)
lazy from incomeabc.distributions.fitted import Estimate, FittedDistribution
lazy from incomeabc.growth.incidence import GrowthIncidence, growth_incidence
lazy from incomeabc.growth.poverty import PovertyChange, poverty_change
lazy from incomeabc.growth.stochastic_dominance import Chances, Dominance, dominance
lazy from incomeabc.report.methods.paragraph import Methods
lazy from incomeabc.runs.check import Check
lazy from incomeabc.runs.compiling import Compiled
lazy from incomeabc.runs.pooling import Pools
lazy from incomeabc.runs.run import Run
lazy from incomeabc.spec.plugins import register_family, register_misreporting, register_nonresponse
lazy from incomeabc.studies.run import Study

# The kernel cache ignores source files that were modified after this time.
_IMPORTED_AT = time.time()

__all__ = [
    "Chances",
    "Check",
    "Compiled",
    "Dominance",
    "Estimate",
    "FittedDistribution",
    "GrowthIncidence",
    "IncomeabcError",
    "InputError",
    "Methods",
    "Pools",
    "PovertyChange",
    "Run",
    "Study",
    "__version__",
    "check",
    "compile_kernels",
    "dominance",
    "examples",
    "fit",
    "growth_incidence",
    "init",
    "load_run",
    "pool",
    "poverty_change",
    "register_family",
    "register_misreporting",
    "register_nonresponse",
    "simulate",
    "study",
    "summarize",
    "write_report",
]
