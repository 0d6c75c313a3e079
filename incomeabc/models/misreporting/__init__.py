"""Mechanisms that act on incomes. To add one, write a module and list it below."""

from collections.abc import Callable

from incomeabc.models.flexible_mechanisms import FLEXIBLE_MISREPORTING
from incomeabc.models.misreporting import lpu, pareto_replacing, piecewise_linear, top_coding
from incomeabc.models.parts import Mechanism

# Each is built for a number of segments, which only the piecewise form uses.
MISREPORTING_FORMS: dict[str, Callable[[int], Mechanism]] = {
    "none": lambda segments: Mechanism("none"),
    "lpu": lambda segments: lpu.LPU,
    "piecewise-linear": piecewise_linear.build_mechanism,
    "pareto-replacing": lambda segments: pareto_replacing.PARETO_REPLACING,
    "top-coding": lambda segments: top_coding.TOP_CODING,
    "flexible": lambda segments: FLEXIBLE_MISREPORTING,
}
