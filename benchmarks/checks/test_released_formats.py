"""The full report, with every fit's figures, of each run that an earlier release stored."""

import incomeabc
from tests.storage import test_released_formats as fast_tests


@fast_tests.parametrize_runs
def test_full_report_draws_figures_and_modifies_no_file(stored_run, tmp_path):
    run_directory = stored_run.extract_to(tmp_path)
    file_hashes = fast_tests.hash_files(run_directory)
    report = incomeabc.write_report(run_directory, output=tmp_path / "report.html")
    html = report.read_text()
    assert stored_run.spec_name in html
    assert "<figure" in html
    assert incomeabc.load_run(run_directory).methods().text
    assert fast_tests.hash_files(run_directory) == file_hashes
