"""A stored run, finished or not, opened for reading."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl
lazy from matplotlib.figure import Figure

from incomeabc.analysis.posterior import build_draws_frame
from incomeabc.analysis.selection import filter_fits, require_single_fit, select_best_fits
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.execution.options import parse_unit_filter
from incomeabc.report.messages import describe_missing_fits, merge_fit_messages
from incomeabc.report.tables import apply_request, build_tables, render_tables
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
from incomeabc.runs.reading import read_fits
from incomeabc.runs.saving import save_run
from incomeabc.spec.plugins import describe_plugin_changes
from incomeabc.storage.files import find_temporary_directory
from incomeabc.storage.manifest import Manifest, read_manifest
from incomeabc.storage.repository import FitRepository
lazy from incomeabc.report.gallery import plot_named_figure
lazy from incomeabc.report.methods.paragraph import Methods, describe_methods
lazy from incomeabc.report.page import render_notebook_html


class Run:
    """The results as they stood when the run was opened. Chains are read on demand.

    `incomeabc.fit` and `incomeabc.load_run` make one. In the examples, `run` is a fit of the
    bundled `configs/deciles.yaml`.

    Attributes:
        folder: Where the run is stored.
        fits: One for each model and unit. Each has its `model`, its unit's `key`, and a `status`:
            `ok`, `warning`, `failed` or `missing`.
    """

    def __init__(
        self, directory: Path, manifest: Manifest, repository: FitRepository | None = None
    ) -> None:
        self.folder = directory
        self.manifest = manifest
        self._temporary_directory = find_temporary_directory(directory)
        repository = repository or FitRepository(directory)
        self.fits = read_fits(repository, manifest)
        missing = {(fit.unit_id, fit.model) for fit in self.missing}
        entries = manifest.iter_fits() if missing else ()
        missing_ids = [fit.directory for unit, model, fit in entries if (unit.id, model) in missing]
        self._corrupt_files = repository.list_corrupt_files(missing_ids)
        # After `fit` with `only` or `shard`, the fits that the call was asked for.
        self.selected = self.fits

    @property
    def name(self) -> str:
        """What tables call the run."""
        return self.manifest.name

    @property
    def version(self) -> str:
        """The release of incomeabc that made the run."""
        return self.manifest.versions.get("incomeabc", "")

    @property
    def failed(self) -> list[Fit]:
        """The fits that failed, each with its `reason`."""
        return [fit for fit in self.fits if fit.status == "failed"]

    @property
    def missing(self) -> list[Fit]:
        """The fits that have neither finished nor failed."""
        return [fit for fit in self.fits if fit.status == "missing"]

    def exit_status(self, strict: bool = False) -> int:
        """The command's exit status: 1 if a fit that was asked for has no result, and else 0.

        Args:
            strict: Give 3 in place of 0 if a fit did not converge.

        Example:
            >>> run.exit_status(strict=True)
            0
        """
        results = [fit.result for fit in self.selected]
        if not all(results):
            return 1
        return 3 if strict and not all(result and result.converged for result in results) else 0

    def summary(
        self,
        quantities: Sequence[str] = (),
        *,
        level: float = SummaryRequest.level,
        interval: str | None = None,
        poverty_line: float | None = None,
        change: str | None = None,
        common_mechanism: bool = False,
    ) -> pl.DataFrame:
        """One row per unit, model and quantity; one row without a quantity for a failed fit.

        After the unit's `by` columns and the `quantity` come `estimate`, `sd`, `lower`, `upper`,
        `ess`, `rhat` and `status`.

        Args:
            quantities: Stored quantities or any measures; by default all that are stored.
            level: The intervals' probability.
            interval: `hpd` or `equal-tailed`; by default each fit's own kind.
            poverty_line: A new line for all units, in the data's currency.
            change: A `by` column, or `COLUMN=BASE`, for rows of differences between units.
            common_mechanism: With `change`, add each change if the rich go missing alike in both.

        Example:
            >>> run.summary(["gini", "palma"], level=0.9).height
            8
        """
        self._warn_if_partial()
        request = SummaryRequest.parse_options(quantities, level, interval, poverty_line)
        fits = apply_request(self.fits, request)
        (table,) = build_tables(fits, None if change else "tidy", change, common_mechanism)
        reasons = [reason for fit in fits for reason in fit.request_warnings]
        for line in dict.fromkeys([*reasons, *(table.notes if change else ())]):
            warnings.warn(line, stacklevel=2)
        return table.frame()

    def draws(
        self, model: str | None = None, only: Mapping[str, str] | None = None
    ) -> pl.DataFrame:
        """The chains, with the `by` columns, `model` and `chain`.

        Args:
            model: Keep one of several listed models.
            only: Keep the units with these `by` values.

        Example:
            >>> run.draws(only={"country": "Peru"}).height
            500
        """
        self._warn_if_partial()
        return build_draws_frame(self._select_fits(model, only or {}))

    def distribution(
        self,
        model: str | None = None,
        only: Mapping[str, object] | None = None,
        *,
        reported: bool = False,
        **key: object,
    ) -> FittedDistribution:
        """One unit's fitted distribution. The fit's warnings are raised again.

        Args:
            model: One of several listed models; by default their average, or else the best.
            only: The unit's key as a mapping, for `by` columns that cannot be keywords.
            reported: True for the incomes that respondents report, before any correction.
            **key: The unit's `by` values, such as `country="ES", wave=2018`.

        Example:
            >>> d = run.distribution(country="Peru")
            >>> round(d.measure("gini"), 2)
            0.44
        """
        fits = self._select_fits(model, {**(only or {}), **key})
        fit = require_single_fit(select_best_fits(fits, averages=True))
        distribution = fit.load_distribution(reported)
        distribution.ensemble  # noqa: B018  (raises now if the fit stored too little)
        for line in fit.result.warnings if fit.result else ():
            warnings.warn(f"{distribution.title}: {line}", stacklevel=2)
        return distribution

    def plot(
        self,
        figure: str | None = None,
        model: str | None = None,
        only: Mapping[str, object] | None = None,
        *,
        across: str | None = None,
        **key: object,
    ) -> Figure:
        """One of the report's figures, as a matplotlib figure.

        Args:
            figure: For one fit: `fit`, `pareto`, `threshold`, `mechanisms`, `sensitivity`,
                `measures`, `posterior`, `outside`, `frequencies`,
                `trajectories`, `answers`, `brackets`, `running-means`, `traces`, `cusum`,
                `subgroups`, `poverty`, `decomposition`, `sources` or `redistribution`. For
                several: `waves`, `units` or `incidence`. By default the first that can be drawn.
                One Pareto-tail fit or several also have `truncated` and `tails`.
            model: One of several listed models; by default the best, or across units the average.
            only: The units' keys as a mapping, for `by` columns that cannot be keywords.
            across: The `by` column that holds the waves, if its name or values do not show it.
            **key: `by` values that pick one unit, or several.

        Example:
            >>> [axes.get_title() for axes in run.plot(country="Peru").axes][:2]
            ['Density', 'Lorenz curve']
            >>> figure = run.plot("units")
        """
        fits = self._select_fits(model, {**(only or {}), **key})
        return plot_named_figure(fits, figure, across).figure

    def methods(self) -> Methods:
        """The report's methods paragraph as `.text`, and the works that it cites as `.bibtex`.

        Example:
            >>> "Kennedy and O'Hagan, 2001" in run.methods().text
            True
        """
        return describe_methods(self.selected, {self.name: self.version})

    def save(self, folder: str | Path, *, force: bool = False) -> Run:
        """Copy the run to `folder`, for `load_run` and the commands, and open the copy.

        Args:
            folder: The new run directory.
            force: Replace another run that is there.

        Example:
            >>> run.save("runs/mine").folder.name
            'mine'
        """
        target = Path(folder).expanduser().absolute()
        save_run(self.folder, self.manifest, target, force)
        return Run(target, read_manifest(target))

    def render(self) -> bytes:
        """The terminal tables of the selected fits."""
        return render_tables(self.selected)

    def messages(self, notes: bool = True, named: bool = False) -> list[str]:
        """The failures, warnings and notes of the selected fits, as the command prints them.

        Args:
            notes: False leaves the notes out.
            named: Start each line with the run's name.

        Example:
            >>> run.messages(notes=False)
            []
        """
        messages = merge_fit_messages(self.selected, notes, self.manifest.diagnostics)
        return [str(message._replace(run=self.name if named else "")) for message in messages]

    def caveats(self) -> list[str]:
        """What a reader of the entire run should know before using its numbers."""
        lines = [describe_missing_fits(self.fits, self._corrupt_files)] if self.missing else []
        if self.manifest.refitting:
            lines.append(f"{self.name}: `fit --force` has not finished; these results precede it.")
        changed = (
            line
            for settings in self.manifest.models.values()
            for line in describe_plugin_changes(settings)
        )
        return [*lines, *dict.fromkeys(changed)]

    def __repr__(self) -> str:
        counts = f"{len(self.fits)} fits, {len(self.failed)} failed, {len(self.missing)} missing"
        return f"<Run {self.name!r} in {self.folder}: {counts}>"

    def _repr_html_(self) -> str:
        return render_notebook_html(self.name, self.selected, self.caveats())

    def _select_fits(self, model: str | None, key: Mapping[str, object]) -> list[Fit]:
        requested = parse_unit_filter(key if model is None else {**key, "model": model})
        return filter_fits(self.fits, requested, self.name)

    def _warn_if_partial(self) -> None:
        for line in self.caveats():
            warnings.warn(line, stacklevel=3)
