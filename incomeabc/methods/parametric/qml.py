"""The maximum of the likelihood, with asymptotic and delta-method errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.design import (
    compute_design_covariance,
    count_degrees_of_freedom,
    has_design,
)
from incomeabc.measures.summary import apply_delta_method
from incomeabc.methods.common.model_spec import REGIONAL
from incomeabc.methods.common.nearest_family import compute_density_scores
from incomeabc.methods.common.posterior_checks import check_model, check_parametric_export
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.summaries import build_asymptotic_notes
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.methods.parametric.mode import build_objective, build_vague_priors, find_mode
from incomeabc.methods.parametric.summary import check_fit, compute_fit_statistics, predict_shares
from incomeabc.models.compiled_model import RESULT_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.parametric import Distribution
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import ParameterCovariances
from incomeabc.results.posterior import AsymptoticPosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers.optimiser import Optimum, compute_derivatives
from incomeabc.spec.root import Spec

_INFLATION = 1e4  # at this multiple of n, the observed information is the expected one
_STRIDE = 0.01  # of the delta method's differences, in standard errors
_MAX_STANDARD_ERROR = 3.0  # in logs or logits; above it a parameter is weakly identified


class QmlEstimator:
    task_count = 1
    name = "qml"

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._selector = LikelihoodSelector(spec, unit)
        self._context = context = self._selector.context
        # Regional response rates are data, which enter the fit as a normal prior.
        self._regional = f"{REGIONAL}.gamma0" in unit.values and "gamma0" in context.user_priors
        names = ("gamma0", "gamma1") if self._regional else ()
        priors = build_vague_priors(context, {name: context.user_priors[name] for name in names})
        self._space = context.build_space(custom_priors=priors)

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        best, statistics = self._find_optimum()
        points, strides, weak_names = best.position[None], None, []
        root = model_root = self._compute_covariance_root(best)
        if model_root is not None and self._selector.differentiable.name == "micro":
            root = self._compute_sandwich_root(best.position, model_root)
        if root is not None:
            stencil, steps = _build_stencil(best.position, root)
            points, strides = np.vstack([points, stencil]), steps.tolist()
            errors = np.linalg.norm(root, axis=1)
            weak_indices = np.flatnonzero(errors > _MAX_STANDARD_ERROR)
            weak_names = [self._space.names[axis] for axis in weak_indices]
        thetas = self._space.to_thetas(points)
        info = {
            "converged": best.converged,
            "loose": weak_names,
            "delta": {"thetas": thetas.tolist(), "strides": strides},
            "statistics": statistics,
            "shares": predict_shares(self._context, thetas[:1]),
        }
        info |= self._export_covariances(model_root, root)
        chain = self._context.build_frame(thetas[:1])
        return TaskOutput([chain], info, exports=self._context.build_exports(thetas[:1]))

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        context, selector, info = self._context, self._selector, dict(outputs[0].info)
        thetas, strides = np.array(info["delta"]["thetas"]), info["delta"]["strides"]
        domains = {parameter.name: parameter.domain for parameter in context.model.parameters}
        quantities = apply_delta_method(context.compute_columns(thetas), strides, domains=domains)
        checks, diagnostics = check_fit(context, info)
        diagnostics += selector.notes + self._list_method_notes(info)
        diagnostics += build_asymptotic_notes(quantities)
        if any(not isinstance(prior, float) for prior in context.spec.priors.values()):
            diagnostics.append(make_diagnostic("parametric.priors_unused", method=self.name))
        if selector.differentiable is not selector:
            diagnostics.append(make_diagnostic("parametric.grouped_standard_errors"))
        export_rows, export_warnings = check_parametric_export(context, quantities, thetas[:1])
        diagnostics += selector.list_warnings() + export_warnings
        diagnostics += check_model(context, quantities, thetas[:1], selector.tail_limit)
        if any(context.model.find_parameter(name).is_kink for name in self._space.names):
            diagnostics.append(make_diagnostic("parametric.qml_free_kink"))
        converged = bool(info["converged"]) and strides is not None
        if not converged:
            diagnostics.insert(0, make_diagnostic(f"parametric.{self.name}_no_optimum"))
        elif names := info["loose"]:
            diagnostics.append(make_diagnostic("parametric.weak_identification", names=names))
        details, stored = selector.build_details(info["shares"]), info.get("covariances")
        covariances = ParameterCovariances(**stored) if stored else None
        return context.build_result(
            self.name,
            [*quantities, *checks, *export_rows],
            AsymptoticPosterior(thetas=thetas.tolist(), strides=strides),
            diagnostics,
            converged=converged,
            details=details.model_copy(update={"asymptotic": True, "covariances": covariances}),
        )

    def _find_optimum(self) -> tuple[Optimum, dict[str, float]]:
        """Return the optimum and its fit statistics."""
        best = find_mode(self._selector, self._space, with_prior=self._regional)
        return best, compute_fit_statistics(self._selector, self._space, best.position, True)

    def _list_method_notes(self, info: Mapping[str, Any]) -> list[Diagnostic]:
        return []

    def _build_distribution(self, optimum: Optimum) -> Distribution:
        return self._context.model.bind_parameters(self._space.to_thetas(optimum.position[None])[0])

    def _compute_covariance_root(self, best: Optimum) -> Floats | None:
        """Return a root of the estimate's covariance, or None if the information is singular."""
        selector, space = self._selector.differentiable, self._space
        table = selector.table
        if table is None or self._regional or self._context.spec.outside or selector.heavy_top:
            posterior, inflation = selector.build_posterior(space, RESULT_PRECISION), 1.0
        else:
            # The expected information, as in the paper's Propositions 1 to 3.
            expected = table.compute_expected(self._build_distribution(best), _INFLATION)
            likelihood = expected.build_likelihood(heavy_top=False)
            posterior, inflation = Posterior(space, RESULT_PRECISION, likelihood), _INFLATION
        log_density = build_objective(posterior, self._regional)
        curvature = compute_derivatives(log_density, best.position[None], best.axes[None])[1][0]
        information = curvature / inflation
        if not np.isfinite(information).all():
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        if eigenvalues[0] < -0.01:
            return None
        return best.axes @ eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-6))

    def _export_covariances(self, model_root: Floats | None, root: Floats | None) -> dict[str, Any]:
        """Return the covariances without and with the design, whose ratio corrects nested tests."""
        records = self._context.data
        if model_root is None or root is None or root is model_root:
            return {}
        if not isinstance(records, Microdata) or not has_design(records):
            return {}
        covariances = {
            "names": self._space.names,
            "model": (model_root @ model_root.T).tolist(),
            "design": (root @ root.T).tolist(),
            "freedom": count_degrees_of_freedom(records),
        }
        return {"covariances": covariances}

    def _compute_sandwich_root(self, position: Floats, root: Floats) -> Floats | None:
        """Return a root of H⁻¹VH⁻¹, where V is the design variance of the summed scores."""
        records, top_code = self._context.data, self._selector.top_code
        assert isinstance(records, Microdata)
        stencil, steps = _build_stencil(position, root)
        model, thetas = self._context.model, self._space.to_thetas(stencil)
        scores = compute_density_scores(model, thetas, steps, records.income, top_code)
        if scores is None:
            return None
        scores *= records.effective_size
        eigenvalues, eigenvectors = np.linalg.eigh(compute_design_covariance(records, scores))
        return root @ eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))


def _build_stencil(position: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Return the forward and then backward points along each axis of `root`, and the steps."""
    steps = _STRIDE / np.maximum(np.linalg.norm(root, axis=0), 1.0)
    offsets = (root * steps).T
    return np.vstack([position + offsets, position - offsets]), steps
