"""A fit whose file is corrupt is reported as such, and not as unfinished."""

import pytest

import incomeabc


@pytest.mark.parametrize(
    ("storage", "pattern"), [("packs", "packs/*.parquet"), ("folders", "units/*/*/result.json")]
)
def test_corrupt_file_is_reported_until_refit(tmp_path, storage, pattern):
    spec = {"data": {"income": "y"}, "sampler": {"method": "direct"}, "storage": storage}
    data = {"y": range(1, 30)}
    incomeabc.fit(spec, tmp_path, data=data, quiet=True)
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(path.read_bytes()[:100])
    (caveat,) = incomeabc.load_run(tmp_path).caveats()
    assert f"corrupt: {path}" in caveat and "not finished" not in caveat
    assert not incomeabc.fit(spec, tmp_path, data=data, quiet=True).caveats()
