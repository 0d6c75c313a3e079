import os
import time

import pytest

from incomeabc.numerics import cache
from incomeabc.numerics.diagnostics import compute_kish_ess, compute_rhat


@pytest.fixture
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "get_directories", lambda: (tmp_path,))
    return tmp_path


def set_file_age(path, days, read_days=None):
    path.touch()
    now = time.time()
    os.utime(path, (now - 86_400 * (read_days or days), now - 86_400 * days))
    return path


def get_entry_path(cache_directory, digit):
    return cache_directory / f"incomeabc.models.compiled_model.prepare-{digit * 24}.bin"


def test_save_evicts_only_unused_cache_files(cache_directory):
    evicted = [
        set_file_age(get_entry_path(cache_directory, "0"), 31),
        set_file_age(cache_directory / f"{'a' * 32}.tmp", 31),
    ]
    retained = [
        set_file_age(get_entry_path(cache_directory, "1"), 29),
        set_file_age(get_entry_path(cache_directory, "2"), 300, read_days=2),
        set_file_age(cache_directory / "incomeabc.stored.bin", 300),
        set_file_age(cache_directory / "notes.tmp", 300),
    ]
    cache.KernelCache(compute_rhat).save_entry(b"new")
    assert [path.exists() for path in evicted + retained] == [False] * 2 + [True] * 4


def test_load_refreshes_entry_timestamp(cache_directory, monkeypatch):
    entries = cache.KernelCache(compute_kish_ess)
    entries.save_entry(b"code")
    (path,) = cache_directory.iterdir()
    set_file_age(path, 40)
    assert entries.load_entry() == b"code"
    os.utime(path, (0, path.stat().st_mtime))  # simulates a noatime mount
    monkeypatch.setattr(cache, "loaded_paths", set())
    monkeypatch.setattr(cache, "written_paths", set())
    assert cache.remove_unused(cache_directory, days=30) == 0
    set_file_age(path, 40)
    assert cache.remove_unused(cache_directory, days=30) == 1


def test_pruning_skips_entries_of_current_process_and_other_users(cache_directory, monkeypatch):
    cache.KernelCache(compute_rhat).save_entry(b"in use")
    other = set_file_age(get_entry_path(cache_directory, "0"), 1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: other.stat().st_uid + 1, raising=False)
        assert cache.remove_unused(cache_directory, days=0) == 0
    assert cache.remove_unused(cache_directory, days=0) == 1
    assert cache.KernelCache(compute_rhat).load_entry() == b"in use"


def test_pruning_ignores_permission_errors_and_missing_directory(cache_directory, monkeypatch):
    def raise_permission_error(path):
        raise PermissionError

    set_file_age(get_entry_path(cache_directory, "0"), 40)
    monkeypatch.setattr(type(cache_directory), "unlink", raise_permission_error)
    assert cache.remove_unused(cache_directory, days=30) == 0
    assert cache.remove_unused(cache_directory / "absent", days=30) == 0
