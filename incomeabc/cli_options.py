"""The commands' arguments and options, with their help and shell completion."""

from pathlib import Path
from typing import Annotated

import typer

from incomeabc.results.request import FIGURE_FORMATS, INTERVAL_KINDS
lazy from incomeabc.report.tables import FORMATS, LAYOUTS

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A YAML spec.", readable=False)]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one key, as in sampler.J=5000."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run folder. Default: the spec's, or runs/<name>."),
]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", help="Chains to run at once. Default: the CPUs allotted.")
]
Shard = Annotated[str | None, typer.Option(metavar="I/N", help="Fit part I of N, counted from 1.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace results of another spec, data or release.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]

Runs = Annotated[
    list[Path], typer.Argument(metavar="RUNS...", help="Run folders, or folders above some.")
]
OnlyFits = Annotated[
    list[str] | None,
    typer.Option(
        "--only", metavar="COLUMN=VALUE", help="Show only these fits; `model` and `run` count too."
    ),
]
Layout = Annotated[
    str | None,
    typer.Option(
        "--layout",
        metavar="LAYOUT",
        autocompletion=lambda: list(LAYOUTS),
        help="measures, parameters, models, overview, diagnostics, messages, correction, "
        "sensitivity or tidy; percentiles or wid; "
        "between units, incidence, poverty-change or dominance; "
        "subgroups, poverty, decomposition, sources or redistribution; or a paper's: table2, "
        "table7, pareto-table1 (table1), pareto-table2, pareto-table3 (table3), pareto-table4, "
        "wealth-table2. For pools: pools, pool-split or pool-units.",
    ),
]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="FORMAT",
        autocompletion=lambda: list(FORMATS),
        help="table, csv, json, markdown, latex, excel or parquet. Default: as --output ends.",
    ),
]
Quantities = Annotated[
    list[str] | None,
    typer.Option(
        "--quantity",
        "--quantities",
        metavar="NAMES",
        help="Show these, as in gini,atkinson_2. New measures come from the stored draws.",
    ),
]
Level = Annotated[float, typer.Option(metavar="P", help="The intervals' probability.")]
Interval = Annotated[
    str | None,
    typer.Option(
        metavar="KIND",
        autocompletion=lambda: list(INTERVAL_KINDS),
        help="hpd or equal-tailed. Default: the method's own.",
    ),
]
PovertyLine = Annotated[
    float | None, typer.Option(metavar="AMOUNT", help="Measure poverty at this line instead.")
]
Change = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN[=BASE]",
        help="Differences across a `by` column: each value from the one before, or from BASE.",
    ),
]
CommonMechanism = Annotated[
    bool,
    typer.Option(
        "--common-mechanism",
        help="With --change, add each change if the rich go missing alike in both units.",
    ),
]
Ranks = Annotated[
    str | None,
    typer.Option(
        metavar="FIRST:LAST[:STEP]",
        help="For incidence and dominance, a range of ranks such as 0.1:0.9, or a list.",
    ),
]
Digits = Annotated[int | None, typer.Option(metavar="N", help="Round to N decimals.")]
Pool = Annotated[
    bool, typer.Option("--pool", help="Pool the units into regions and a whole, in each year.")
]
Populations = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Pool by this file: the `by` columns and `population`."),
]
PoolOverrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A key of the pool, as in pool.levels=state."),
]

Detail = Annotated[int, typer.Option(metavar="N", help="How many fits get figures of their own.")]
Across = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The `by` column of the waves. Default: one of years."),
]
Figure = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Write one figure and no page, as .pdf, .svg or .png: such as fit, waves, units or "
        "densities. Any other word lists those that the runs have.",
    ),
]
Figures = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Also write each figure to a file here.")
]
FigureFormat = Annotated[
    str | None,
    typer.Option(
        metavar="FORMAT",
        autocompletion=lambda: list(FIGURE_FORMATS),
        help="Of those files: pdf (the default), svg or png.",
    ),
]

CandidateNumber = Annotated[
    int | None, typer.Option(metavar="N", help="Take this one of the listed readings.")
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="A worksheet, or a member of a zip file.")
]
HeaderRow = Annotated[
    str | None, typer.Option(metavar="ROW", help="The header, as 4 or 4-6; 0 for none.")
]
Rows = Annotated[str | None, typer.Option(metavar="FIRST-LAST", help="The rows of data, as 7-25.")]
Cells = Annotated[
    str | None, typer.Option(metavar="RANGE", help="The table with its header, as B4:F20.")
]
Headings = Annotated[
    str | None, typer.Option(metavar="NAME", help="A new column for sections' headings.")
]
Delimiter = Annotated[
    str | None, typer.Option(metavar="CHAR", help="The separator of cells, or tab.")
]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="A point or a comma.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="A code page, such as cp1250.")]
Missing = Annotated[
    list[str] | None, typer.Option(metavar="CODE", help="A code for no number. Repeatable.")
]
FillDown = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="Its blanks repeat the cell above.")
]
Totals = Annotated[
    str | None, typer.Option(metavar="drop|keep", help="What to do with a Total row.")
]
ValueLabels = Annotated[
    str | None, typer.Option(metavar="use|ignore", help="Whether labelled codes count.")
]
