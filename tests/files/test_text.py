import gzip

import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.files import text
from mpi_dopbc.files.text import read_text, read_toml
from mpi_dopbc.files.writing import escape_formula

TEXT = "Köln,€5\nZürich,7\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_is_the_same_however_it_was_saved(path, encoding, newline, pack):
    path.write_bytes(pack(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(path) == TEXT


def test_a_stray_byte_does_not_garble_the_rest(path):
    path.write_bytes("Köln ".encode() + "Zürich".encode("cp1252"))
    assert read_text(path) == "Köln Zürich"


def test_xml_may_declare_its_code_page(path):
    document = '<?xml version="1.0" encoding="windows-1251"?><a>Москва</a>'
    path.write_bytes(document.encode("cp1251"))
    assert read_text(path) == document


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"first line\nsecond\x00 line", "line 2: binary"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(b"0 1\n" * 99, mtime=0)[:-9], "cut short"),
        (TEXT.encode("utf-16")[:-1], "UTF-16 text is damaged"),
    ],
)
def test_what_is_not_text_is_refused(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(path)


def test_a_missing_file_and_a_folder_are_told_apart(path):
    with pytest.raises(InputError, match="no such file"):
        read_text(path)
    with pytest.raises(InputError, match="a folder"):
        read_text(path.parent)


@pytest.mark.parametrize(("pack", "unit"), [(bytes, "bytes$"), (gzip.compress, "bytes unpacked")])
def test_the_size_limit_holds_packed_or_not(path, monkeypatch, pack, unit):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 1000)
    path.write_bytes(pack(b"1" * 1000))
    assert len(read_text(path)) == 1000
    path.write_bytes(pack(b"1" * 1001))
    with pytest.raises(InputError, match=f"limit of 1,000 {unit}"):
        read_text(path)


def test_toml_saved_by_notepad(path):
    path.write_bytes('topology = "Köln.gml"\r\n[param]\r\npaths = 3\r\n'.encode("utf-16"))
    assert read_toml(path) == {"topology": "Köln.gml", "param": {"paths": 3}}


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ("a = 1\nb = 0,5", "line 2, column 6"),
        ("a = \u201cring\u201d", "straight quotes"),
        ("a = " + "[" * 70 + "]" * 70, "nesting"),
        ("a = " + "[" * 5000 + "]" * 5000, "nesting"),
    ],
    ids=["syntax", "quotes", "deep", "deeper than the stack"],
)
def test_bad_toml_is_refused(path, document, cause):
    path.write_bytes(document.encode())
    with pytest.raises(InputError, match=cause):
        read_toml(path)


@pytest.mark.parametrize("label", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "\tx"])
def test_a_formula_becomes_text(label):
    assert escape_formula(label) == "'" + label


def test_other_labels_are_kept():
    assert escape_formula("Saint-Denis = 93") == "Saint-Denis = 93"


def test_an_assumed_code_page_is_said(path, caplog):
    path.write_bytes("city\nŁódź\n".encode())
    read_text(path)
    assert not caplog.messages
    path.write_bytes("city\nŁódź\n".encode("cp1250"))
    read_text(path)
    assert "assumed Windows-1252, in which line 2 has '£ódŸ'" in caplog.text
