"""How a fit's distribution is stored: a union tagged by `kind`.

Each alias is the field's name in the run format, so that renaming a field changes no file.
"""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, TypeAdapter

from incomeabc.results.details import StoredRecord


class QuantilePosterior(StoredRecord):
    """Draws of the quantile function, in the tasks' `population` and `reported` tables."""

    kind: Literal["quantile_draws"] = "quantile_draws"


class ParameterPosterior(StoredRecord):
    """Draws of the parameters of `FitDetails.model`, in the tasks' chains."""

    kind: Literal["parameter_draws"] = "parameter_draws"


class AsymptoticPosterior(StoredRecord):
    """The estimate of the parameters of `FitDetails.model`, and the delta method's stencil."""

    kind: Literal["asymptotic_parameters"] = "asymptotic_parameters"
    thetas: Annotated[list[list[float]], Field(alias="thetas")]
    strides: Annotated[Any, Field(alias="strides")]  # None if there are no standard errors


class SplicedPosterior(StoredRecord):
    """The records in `FitDetails.groups` below a threshold, and a Pareto tail above it."""

    kind: Literal["spliced"] = "spliced"
    effective_size: Annotated[float, Field(alias="effective_size")]
    # The delta method's points by parameter, or None if the chains hold draws of the tail.
    stencil: Annotated[dict[str, list[float]] | None, Field(alias="stencil")] = None


class ChainLayout(StoredRecord):
    """The columns of a chain that is regenerated instead of stored."""

    transform: Annotated[list[Any], Field(alias="transform")]  # `ParameterTransform.to_json`
    parameters: Annotated[list[str], Field(alias="parameters")]
    measures: Annotated[list[str], Field(alias="measures")]


class SeededPosterior(StoredRecord):
    """A mode and a seed, from which the draws are regenerated."""

    kind: Literal["seeded"] = "seeded"
    ensemble: Annotated[dict[str, Any], Field(alias="ensemble")]  # `GroupedGpEnsemble.to_json`
    chain: Annotated[ChainLayout | None, Field(alias="chain")] = None


class LorenzPosterior(StoredRecord):
    """A point estimate: the curve `distribution`, refitted to `table` on reading."""

    kind: Literal["lorenz_estimate"] = "lorenz_estimate"
    distribution: Annotated[str, Field(alias="distribution")]
    table: Annotated[dict[str, Any], Field(alias="table")]


class NoPosterior(StoredRecord):
    kind: Literal["none"] = "none"
    reason: Annotated[str, Field(alias="reason")] = "its method gives estimates alone."


type Posterior = Annotated[
    QuantilePosterior
    | ParameterPosterior
    | AsymptoticPosterior
    | SplicedPosterior
    | SeededPosterior
    | LorenzPosterior
    | NoPosterior,
    Field(discriminator="kind"),
]
POSTERIOR_ADAPTER: TypeAdapter[Posterior] = TypeAdapter(
    Posterior, config=ConfigDict(defer_build=True)
)
