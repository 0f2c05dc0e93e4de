import csv

import pytest

from rbo_lightning._storage.spreadsheet import write_names


def round_trip(path, name, encoding):
    write_names(path, ["path", "label", "probability"], [(name, name, 0.25)])
    with path.open(newline="", encoding=encoding) as file:
        (row,) = csv.DictReader(file)
    assert list(row) == ["path", "label", "probability"]
    assert row["path"] == row["label"]
    assert float(row["probability"]) == 0.25
    return row["label"]


@pytest.mark.parametrize(
    "name",
    [
        "cat",
        "0",
        "12",
        "007.png",
        "query/007/1.png",
        "/a/b.png",
        'a, "b"; c',
        "a\nb",
        "marsh",
        "may",
        "3d",
        "a=b",
    ],
)
def test_ordinary_names_read_back_unchanged(tmp_path, name):
    assert round_trip(tmp_path / "out.csv", name, "ascii") == name


@pytest.mark.parametrize(
    "name",
    [
        *["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\t=1", "=a\nb", "'quoted"],
        *[
            "007",
            "1.10",
            "1e5",
            "12345678901234567",
            "50%",
            "1-2",
            "2024-01-02",
            "10:30",
            "SEPT2",
            "1-Mar",
            "TRUE",
        ],
    ],
)
def test_names_that_a_spreadsheet_would_run_or_rewrite_are_marked(tmp_path, name):
    assert round_trip(tmp_path / "out.csv", name, "ascii") == f"'{name}"


def test_names_beyond_ascii_bring_a_byte_order_mark(tmp_path):
    assert round_trip(tmp_path / "out.csv", "猫 é", "utf-8-sig") == "猫 é"
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbfpath,")


def test_file_name_that_is_not_utf8(tmp_path):
    assert round_trip(tmp_path / "out.csv", "caf\udce9", "utf-8-sig") == r"caf\udce9"
