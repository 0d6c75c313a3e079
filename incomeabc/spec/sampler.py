"""The ``sampler`` section: the method and its settings."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, BeforeValidator, Field, PositiveFloat, model_validator

from incomeabc.errors import SpecError
from incomeabc.spec.base import Section

_SYNONYMS = {"smc": "abc-smc", "ml": "qml", "qml-mh": "independence-mh", "bfmcorr": "bfm"}


def _resolve_synonym(method: Any) -> Any:
    return _SYNONYMS.get(method, method) if isinstance(method, str) else method


MethodName = Literal[
    "auto",
    "abc-am",
    "abc-smc",
    "qml",
    "gmm",
    "independence-mh",
    "am",
    "gibbs",
    "direct",
    "bfm",
    "vermeulen",
]

Synonym = Literal["smc", "ml", "qml-mh", "bfmcorr"]
LikelihoodName = Literal[
    "gaussian", "robust", "anchored", "micro", "multinomial", "order-statistics", "dirichlet"
]
_ABC_METHODS = ("abc-am", "abc-smc")
_METHODS_BY_KEY = {
    **dict.fromkeys(("tau", "M", "Z", "step"), ("abc-am",)),
    **dict.fromkeys(("tolerances", "simulations", "seconds"), ("abc-smc",)),
    **dict.fromkeys(("simulator", "distance", "shares"), _ABC_METHODS),
    "Sigma0": ("abc-am", "am"),
    "particles": ("abc-smc", "auto"),
    "ess": ("auto",),
    "proposal": ("independence-mh",),
    "merging_rank": ("bfm",),
    **dict.fromkeys(("threshold", "threshold_rank"), ("vermeulen",)),
}


class SamplerSpec(Section):
    method: Annotated[MethodName, BeforeValidator(_resolve_synonym, MethodName | Synonym)] = "auto"
    """The estimator. `direct` fits nothing, and gives the records' own measures and errors.
    `bfm` and `vermeulen` are the standard corrections by a tax table and a rich list."""
    J: int | None = Field(None, ge=1, le=5_000_000)
    """All iterations of a chain, `J0` included: 250,000 for `abc-am`, 120,000 for
    `independence-mh`, 100,000 for `am`."""
    J0: int | None = Field(None, ge=0)
    """Warm-up iterations, not kept: a fifth, a sixth and a tenth of `J` for those three."""
    chains: int | None = Field(None, ge=1, le=256)
    """Independent chains per unit: one, or four for `auto`."""
    likelihood: LikelihoodName | None = None
    """Default: the most efficient one that the data allow. Under `auto`, `anchored` with a
    mechanism, and else `robust` for a table."""
    top_group: Literal["normal", "mixture"] | None = None
    """For an exact family, the distribution of the top group's mean. `mixture`, the default of
    `auto`, suits heavy tails."""
    ess: int = Field(1000, ge=10, le=5000)
    """`auto`: the effective sample size to reach. `J` is then the budget: 200,000 draws for the
    anchored correction, and 400,000 iterations a chain for an exact family."""
    proposal: Literal["normal", "t-mixture"] = "normal"
    """`independence-mh`: the published normal at the mode, or a heavy-tailed mixture of Student t
    distributions that is fitted to the posterior first."""
    particles: int | None = Field(None, ge=50, le=100_000)
    """`abc-smc`: particles in a generation (3,000). Tempered SMC: in each run (200)."""
    tolerances: tuple[PositiveFloat, ...] | None = Field(None, min_length=1, max_length=100)
    """`abc-smc`: a falling schedule. Default: an adaptive one."""
    simulations: int = Field(20_000_000, ge=100)
    """`abc-smc`: the budget of simulations."""
    seconds: PositiveFloat | None = None
    """`abc-smc`: a budget of time. Results that it cuts short depend on the machine's speed."""
    tau: PositiveFloat | Literal["auto"] = Field("auto", validation_alias=AliasChoices("tau", "τ"))
    """`abc-am`: the kernel's bandwidth, in the data's currency, or `auto`."""
    M: int = Field(10, ge=1, le=1000)
    """`abc-am`: candidates per iteration."""
    Z: int = Field(1, ge=1, le=1000)
    """`abc-am`: simulations per candidate."""
    step: Literal["best-of", "multiple-try"] = "best-of"
    """`abc-am`: propose the closest candidate, as published, or take an exact multiple-try step."""
    Sigma0: tuple[float, ...] | tuple[tuple[float, ...], ...] | dict[str, float] | None = Field(
        None, validation_alias=AliasChoices("Sigma0", "Σ0")
    )
    """The proposal's covariance during the warm-up: a diagonal, a matrix, or a mapping by name."""
    simulator: Literal["fast", "plain"] = "fast"
    """ABC: `plain` draws every record with NumPy, and is the slow reference."""
    distance: Literal["glc", "shares"] | None = None
    """ABC: summed gaps in the generalised Lorenz curve's steps, or the largest gap in shares."""
    shares: tuple[Annotated[int, Field(ge=1)], ...] | None = Field(None, min_length=1)
    """ABC: which cumulative shares the `shares` distance compares, counted from 1."""
    merging_rank: float | None = Field(None, gt=0, lt=1)
    """`bfm`: the rank from which the tax table replaces the survey. Default: found from the two."""
    threshold: PositiveFloat | None = None
    """`vermeulen`: the amount at which the Pareto tail starts."""
    threshold_rank: float | None = Field(None, gt=0, lt=1)
    """`vermeulen`: the same as a rank in the survey. With neither key it is 0.95."""

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        if self.J is not None and self.J0 is not None:
            self.resolve_iterations(self.J, 0)
        if self.tolerances and any(a <= b for a, b in pairwise(self.tolerances)):
            raise SpecError("each tolerance must be below the one before.", "sampler.tolerances")
        if self.threshold and self.threshold_rank:
            raise SpecError("give this or `sampler.threshold_rank`, not both.", "sampler.threshold")
        return self

    def list_unused_keys(self) -> list[str]:
        """Return non-default keys that `method` ignores, as after `--set sampler.method=...`."""
        changed = self.model_dump(exclude_defaults=True)
        return [
            key for key in changed if self.method not in _METHODS_BY_KEY.get(key, (self.method,))
        ]

    def resolve_iterations(self, default_total: int, warm_up_share: float) -> tuple[int, int]:
        """Return J and J0, using `default_total` and `warm_up_share` for those omitted."""
        total = self.J or default_total
        warm_up = round(total * warm_up_share) if self.J0 is None else self.J0
        if warm_up >= total:
            raise SpecError(
                f"J0 ({warm_up}) must be less than J ({total}), which counts the warm-up too. "
                "Raise J or lower J0.",
                "sampler.J0",
            )
        return total, warm_up
