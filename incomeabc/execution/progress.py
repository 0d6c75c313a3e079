"""Progress on standard error: bars on a terminal, plain lines in a log, or nothing."""

import sys
import time
from collections.abc import Mapping

lazy from rich import progress
lazy from rich.console import Console
lazy from rich.table import Column

from incomeabc.analysis.selection import MAX_LISTED_FITS, TRUNCATED_FIT_COUNT
from incomeabc.text import escape_controls, write_stderr

_HEARTBEAT_SECONDS = 60.0
_MAX_BARS = 8


class ProgressReporter:
    """The base progress reporter, which prints nothing."""

    def __init__(self) -> None:
        self._logged_lines: set[str] = set()
        self.total = self.finished = 0

    def log_line(self, line: str) -> None:
        pass

    def log_once(self, line: str) -> None:
        if line not in self._logged_lines:
            self._logged_lines.add(line)
            self.log_line(line)

    def log_shared_work(self) -> None:
        self.log_once("Another job is fitting some of these units; sharing the work.")

    def start_run(self, total: int) -> None:
        self.total = total

    def show_fractions(self, fractions: Mapping[str, float]) -> None:
        """Display the completed fraction of each running fit, by label."""

    def mark_finished(self, label: str, status: str) -> None:
        self.finished += 1

    def close(self) -> None:
        pass


class LineProgress(ProgressReporter):
    def start_run(self, total: int) -> None:
        super().start_run(total)
        self._start_time = self._log_time = time.monotonic()

    def log_line(self, line: str) -> None:
        write_stderr(line)

    def show_fractions(self, fractions: Mapping[str, float]) -> None:
        if fractions and time.monotonic() - self._log_time > _HEARTBEAT_SECONDS:
            self._log_status("; ".join(f"{label} {done:.0%}" for label, done in fractions.items()))

    def mark_finished(self, label: str, status: str) -> None:
        super().mark_finished(label, status)
        step = 1 if self.total <= MAX_LISTED_FITS else self.total // TRUNCATED_FIT_COUNT
        if self.finished % step == 0 or self.finished == self.total:
            self._log_status(f"{label}: {status}")

    def _log_status(self, text: str) -> None:
        self._log_time = time.monotonic()
        self.log_line(
            f"[{self.finished}/{self.total}, {self._log_time - self._start_time:.0f} s] {text}"
        )


class BarProgress(ProgressReporter):
    def __init__(self) -> None:
        super().__init__()
        label = Column(max_width=50, no_wrap=True, overflow="ellipsis")
        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=label),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True, markup=False, highlight=False, emoji=False),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._bars: dict[str, progress.TaskID] = {}

    def log_line(self, line: str) -> None:
        self._display.console.print(escape_controls(line), soft_wrap=True)

    def start_run(self, total: int) -> None:
        super().start_run(total)
        self._overall = self._display.add_task("", total=total)
        self._display.start()

    def show_fractions(self, fractions: Mapping[str, float]) -> None:
        for label in self._bars.keys() - fractions.keys():
            self._display.remove_task(self._bars.pop(label))
        for label, done in fractions.items():
            if label not in self._bars and len(self._bars) < _MAX_BARS:
                self._bars[label] = self._display.add_task(f"  {escape_controls(label)}", total=1)
            if label in self._bars:
                self._display.update(self._bars[label], completed=done)
        self._display.update(
            self._overall,
            description=f"{self.finished} of {self.total} fits",
            completed=self.finished + sum(fractions.values()),
            refresh=True,
        )

    def close(self) -> None:
        if self._display.live.is_started:
            self._display.stop()


def choose_progress(quiet: bool) -> ProgressReporter:
    if quiet:
        return ProgressReporter()
    return BarProgress() if sys.stderr and sys.stderr.isatty() else LineProgress()
