import pytest

from incomeabc.errors import InputError
from incomeabc.spec.load import load_spec

SPEC = "data:\n  path: a.csv  # {comment}\n  income: y\n  filter: region <> '{name}'\n"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Уфа", "cp1251"), ("Łódź", "cp1250"), ("서울", "cp949")],
)
def test_spec_in_legacy_code_page_is_rejected(tmp_path, name, encoding):
    (tmp_path / "spec.yaml").write_text(SPEC.format(name=name, comment=""), encoding)
    with pytest.raises(InputError, match=r"line 4 .* Save it as UTF-8"):
        load_spec(tmp_path / "spec.yaml")


@pytest.mark.parametrize(
    ("name", "comment", "encoding"),
    [("Região à Île", "€", "cp1252"), ("North", "данные", "cp1251"), ("Москва", "", "utf-16")],
)
def test_western_accents_and_comments_need_no_unicode(tmp_path, name, comment, encoding):
    (tmp_path / "spec.yaml").write_text(SPEC.format(name=name, comment=comment), encoding)
    assert load_spec(tmp_path / "spec.yaml").spec.data.filter == f"region <> '{name}'"
