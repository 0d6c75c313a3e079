"""The slowest example specs and documented commands."""

import pytest

from tests import test_documents as fast_tests


@pytest.mark.parametrize("path", fast_tests.SLOW_CONFIGS, ids=lambda path: path.stem)
def test_every_spec_runs(path, tmp_path):
    fast_tests.test_every_spec_runs(path, tmp_path)


@pytest.mark.parametrize("page", fast_tests.SLOW_PAGES, ids=lambda page: page.stem)
def test_documented_commands_succeed(page, tmp_path, monkeypatch):
    fast_tests.test_documented_commands_succeed(page, tmp_path, monkeypatch)
