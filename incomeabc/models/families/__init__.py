"""Families of population distributions. To add one, write a module and list it below."""

from incomeabc.models.families import beta, gamma, lognormal

FAMILIES = {
    family.name: family
    for family in (
        beta.GB2,
        beta.SINGH_MADDALA,
        beta.DAGUM,
        beta.BETA2,
        beta.FISK,
        beta.GB,
        beta.GB1,
        gamma.GENERALIZED_GAMMA,
        gamma.GAMMA,
        gamma.WEIBULL,
        lognormal.LOGNORMAL,
        lognormal.DPLN,
    )
}
