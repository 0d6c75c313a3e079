"""Mechanisms that act on ranks. To add one, write a module and list it below."""

from incomeabc.models.flexible_mechanisms import FLEXIBLE_NONRESPONSE
from incomeabc.models.nonresponse import income_proportional, logistic, truncation
from incomeabc.models.parts import Mechanism

NONRESPONSE_FORMS = {
    form.name: form
    for form in (
        Mechanism("none"),
        truncation.TRUNCATION,
        income_proportional.INCOME_PROPORTIONAL,
        logistic.LOGISTIC,
        FLEXIBLE_NONRESPONSE,
    )
}
