"""Gautier's (2011) model (2.2) for one survey: its portfolios, its slopes and their names."""

from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from incomeabc.data.types import Censored
from incomeabc.errors import UnitError
from incomeabc.methods.censored.arrays import Chain, Regression
from incomeabc.numerics.arrays import Floats, Ints

MIN_HOUSEHOLDS = 30  # a smaller portfolio is dominated by the prior, and is not reported
_MAX_REPORTED = 16
_COLLINEAR = 1e-6  # the part of a covariate that the earlier ones must leave unexplained
_HOUSEHOLDS_PER_DIMENSION = 5


class WealthModel:
    def __init__(self, data: Censored, *, is_weak: bool) -> None:
        self.data = data
        owned = data.owned
        starts = np.flatnonzero(np.r_[True, (owned[1:] != owned[:-1]).any(1), True])
        self.portfolios, self.households = owned[starts[:-1]], np.diff(starts)
        components = np.array(data.components)
        self.names = ["+".join(components[is_owned]) or "nothing" for is_owned in self.portfolios]
        self._portfolio_index = np.repeat(np.arange(len(self.names)), self.households)
        self.redundant: list[str] = []
        self.slope_names: list[str] = []
        component, columns = self._choose_covariates()
        owners = owned.T[component]
        centred = (columns - (columns.sum(1) / owners.sum(1))[:, None]) * owners
        # Indicators are not rescaled, so that a rare category gets the same prior as others.
        spread = np.sqrt((centred**2).sum(1) / owners.sum(1))
        self._scale = np.where(np.isin(columns, (0, 1)).all(1), 1.0, spread)
        scaled = centred / self._scale[:, None]
        between = np.add.reduceat(scaled, starts[:-1], axis=1) / self.households
        within = np.ascontiguousarray(scaled - between[:, self._portfolio_index])
        position = np.where(self.portfolios, self.portfolios.cumsum(1) - 1, -1)
        log_scale = [
            np.median(np.log(amounts[is_owned])) if is_owned.any() else 0.0
            for amounts, is_owned in zip(data.start.T, owned.T, strict=True)
        ]
        self.regression = Regression(
            starts,
            self.portfolios.sum(1),
            np.ascontiguousarray(np.argsort(~self.portfolios, axis=1, kind="stable")),
            component,
            np.ascontiguousarray(position[:, component]),
            within,
            np.ascontiguousarray(between.T),
            np.array([within[:, a:b] @ within[:, a:b].T for a, b in pairwise(starts)]),
            np.array(log_scale),
            is_weak,
        )

    def compute_parameters(
        self, slopes: Floats, means: Floats, precision: Floats
    ) -> dict[str, Floats]:
        """Return named columns from a Chain's arrays, stacked by draw, for `reported` portfolios.

        An intercept is the mean latent at the mean covariates of the component's owners.
        """
        model = self.regression
        columns = dict(zip(self.slope_names, (slopes / self._scale).T, strict=True))
        for index, portfolio in enumerate(self.reported):
            size, suffix = model.sizes[portfolio], self.names[portfolio]
            names = [self.data.components[c] for c in model.owned[portfolio, :size]]
            covariance = np.linalg.inv(precision[:, index, :size, :size])
            sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            for a, name in enumerate(names):
                explained = slopes @ (model.between[portfolio] * (model.position[portfolio] == a))
                columns[f"intercept[{name}|{suffix}]"] = means[:, index, a] - explained
                columns[f"sigma[{name}|{suffix}]"] = sigma[:, a]
            for a, b in combinations(range(size), 2):
                correlation = covariance[:, a, b] / (sigma[:, a] * sigma[:, b])
                columns[f"rho[{names[a]}:{names[b]}|{suffix}]"] = correlation
        return columns

    @cached_property
    def reported(self) -> list[int]:
        """The largest portfolios. A rare portfolio's parameters could disclose its records."""
        order = np.argsort(-self.households, kind="stable").tolist()
        is_common = (self.households >= MIN_HOUSEHOLDS) & self.portfolios.any(1)
        common = [index for index in order if is_common[index]]
        return common[:_MAX_REPORTED]

    def compute_weight_z_scores(self, chain: Chain) -> Floats:
        """Return each component's z-score for the covariance of residuals and log weights.

        The model ignores the weights, which is valid only if these are standard normal.
        """
        scores = np.zeros(len(self.data.components))
        log_weight = self._subtract_portfolio_means(np.log(self.data.weight))
        for component, owners in enumerate(self.data.owned.T):
            covariates = self.regression.within[self.regression.component == component].T
            latents = self._subtract_portfolio_means(chain.latent[component])
            residuals = np.column_stack([latents, log_weight])[owners]
            residuals -= covariates[owners] @ np.linalg.lstsq(covariates[owners], residuals)[0]
            products = residuals[:, 0] * residuals[:, 1]
            if np.abs(products).max(initial=0.0) > _COLLINEAR:
                scores[component] = products.sum() / np.sqrt(products @ products)
        return scores

    def compute_latent_moments(self, chain: Chain, component: int) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of each owner's latent, given only covariates."""
        levels, sds = np.zeros((2, len(self.names)))
        for portfolio in np.flatnonzero(self.portfolios[:, component]):
            size, a = self.regression.sizes[portfolio], self.portfolios[portfolio, :component].sum()
            levels[portfolio] = chain.means[portfolio, a]
            sds[portfolio] = np.sqrt(np.linalg.inv(chain.precision[portfolio, :size, :size])[a, a])
        owners = self.data.owned[:, component]
        portfolios = self._portfolio_index[owners]
        return levels[portfolios] + chain.fitted[component, owners], sds[portfolios]

    def find_bounds(self, component: int) -> Floats:
        """Return the distinct bounds and exact amounts of `component`, except zero and infinity."""
        bounds = np.r_[self.data.region.lower[:, component], self.data.region.upper[:, component]]
        return np.unique(bounds[np.isfinite(bounds) & (bounds > 0)])

    def _subtract_portfolio_means(self, values: Floats) -> Floats:
        means = np.bincount(self._portfolio_index, values) / self.households
        return values - means[self._portfolio_index]

    def _choose_covariates(self) -> tuple[Ints, Floats]:
        """Select the covariates not collinear with the intercepts and the earlier covariates."""
        component, columns = [], []
        for index, name in enumerate(self.data.components):
            covariates = self.data.covariates[index]
            basis = np.empty((0, self.data.weight.size))
            for covariate, values in zip(covariates.names, covariates.values, strict=True):
                residual = within = self._subtract_portfolio_means(values)
                for _ in range(2):  # the second pass removes rounding error
                    residual = residual - (basis @ residual) @ basis
                scale = np.linalg.norm(within) + _COLLINEAR * np.linalg.norm(values)
                if np.linalg.norm(residual) <= _COLLINEAR * scale:
                    self.redundant.append(f"{covariate} (for {name})")
                    continue
                basis = np.vstack([basis, residual / np.linalg.norm(residual)])
                self.slope_names.append(f"slope[{name}:{covariate}]")
                component.append(index)
                columns.append(values)
        shape = (len(columns), self.data.weight.size)
        return np.array(component, dtype=np.int64), np.array(columns).reshape(shape)

    def check_identified(self) -> None:
        """Raise UnitError if only the prior would determine the results."""
        region = self.data.region
        for index, name in enumerate(self.data.components):
            if region.free[:, index].any() and self.find_bounds(index).size < 2:
                raise UnitError(
                    f"the answers give fewer than two distinct bounds or amounts for '{name}', "
                    "so its level and spread cannot be estimated. Give it bounds, bound a sum "
                    "that holds it, or merge it with another component."
                )
        if self.regression.is_weak:
            return
        for index, (start, stop) in enumerate(pairwise(self.regression.starts)):
            is_owned = self.portfolios[index]
            bounded = (region.lower[start:stop, is_owned] > 0).any(0)
            bounded &= np.isfinite(region.upper[start:stop, is_owned]).any(0)
            min_count = _HOUSEHOLDS_PER_DIMENSION * (is_owned.sum() + 1)
            if is_owned.any() and (stop - start < min_count or not bounded.all()):
                raise UnitError(
                    f"the portfolio {self.names[index]} (households: {stop - start}) says too "
                    f"little for `model.portfolio_prior: jeffreys`, which needs {min_count} "
                    "households and bounds on both sides of each component. Use `weak`, or merge "
                    "components."
                )
