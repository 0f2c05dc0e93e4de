import datetime as dt
import gzip
import tracemalloc
import warnings
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import torch

from rbo_lightning import ConfigurationError, DataError
from rbo_lightning._experiment.build import build
from rbo_lightning.data import ETH80, DomainArrays, ImageFolder, LabelledArrays, SparseBinary, SPDArrays
from rbo_lightning.data._files import memory
from rbo_lightning.data.arrays import read_array, read_features, read_labels, read_spd, read_targets
from tests.data.test_arrays import covariances
from tests.systems import posix_only
from tests.tasks.labelled import blobs, run

CLEAN = "size,count,city,label\n1.5,3,Zürich,cat\n1234.5,1200,Oslo,dog\n0.25,5,Zürich,cat\n-3,7,Oslo,émeu\n"
FEATURES = [[1.5, 3, 0, 1], [1234.5, 1200, 1, 0], [0.25, 5, 0, 1], [-3, 7, 1, 0]]
LABELS = ["cat", "dog", "cat", "émeu"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


def read(path, key=None, **options):
    indices, classes = read_labels(path, key)
    return read_features(path, labels_key=key, **options).tolist(), classes[indices].tolist()


SPELLINGS = {
    "clean": CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "title": "sep=;\nSurvey of 2024;;;\nMade by:;the lab\n\n" + EUROPEAN,
    "empty rows": CLEAN.replace("dog\n", "dog\n\n  \n,,,\n") + ",,,\n\n",
    "spaces and case": CLEAN.replace(",", " , ").replace("label", "Class").replace("é", "e\u0301"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", "   "),
    "pandas' index": "".join(f"{i},{x}\n" for i, x in zip(["", 7, 8, 9, 4], CLEAN.splitlines(), strict=True)),
    "R's row names": "".join(f"{i},{x}\n" for i, x in enumerate(CLEAN.splitlines()))[2:],
    "numbered columns": CLEAN.replace("size,count,city", "0,1,2"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_as_people_save_it(saved, spelling):
    assert read(saved(SPELLINGS[spelling])) == (FEATURES, LABELS)


def test_workbooks_and_parquet(saved, tmp_path):
    frame = pd.read_csv(saved(CLEAN))
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
        frame.to_excel(book, startrow=2, startcol=1, index=False)
    assert read(tmp_path / "a.parquet") == read(tmp_path / "a.xlsx") == (FEATURES, LABELS)
    pd.DataFrame({"embedding": FEATURES, "y": LABELS}).to_parquet(tmp_path / "b.parquet")
    assert read(tmp_path / "b.parquet") == (FEATURES, LABELS)


def test_a_hidden_sheet_is_not_read(saved, tmp_path):
    frame = pd.read_csv(saved(CLEAN))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.to_excel(book, index=False)
        pd.concat([frame, frame]).to_excel(book, sheet_name="Old", index=False)
        book.sheets["Old"].sheet_state = "hidden"
    assert read(tmp_path / "a.xlsx") == (FEATURES, LABELS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "features", "labels"),
    [
        ('"a" "label"\n"1" 1.5 "big cat"\n"2" 2.5 "dog"\n', [[1.5], [2.5]], ["big cat", "dog"]),
        ('"a" "label"\n1.5 "cat"\n2.5 "dog"\n', [[1.5], [2.5]], ["cat", "dog"]),
        ('a,b,label\n12.5%,"$1,200.50",5%\n0%,-$3,10%\n', [[0.125, 1200.5], [0, -3]], ["5%", "10%"]),
        ("a;b;label\n12,5 %;1.200,50 €;0\n50 %;-3 €;1\n", [[0.125, 1200.5], [0.5, -3]], [0, 1]),
        ("a,label\n1,Average\n2,Good\n3,Average\n", [[1], [2], [3]], ["Average", "Good", "Average"]),
    ],
    ids=["R", "R without row names", "amounts", "European amounts", "no totals"],
)
def test_quoted_cells_and_amounts(saved, text, features, labels):
    assert read(saved(text)) == (features, labels)


def test_groups_that_the_splits_ignore_are_named(tmp_path):
    path, rows = tmp_path / "a.npz", np.arange(40)
    np.savez(path, X=covariances(40, 2, 9), y=rows % 2, Subject=rows % 5)
    with pytest.warns(UserWarning, match="set groups_key to 'Subject'"):
        SPDArrays(path).batch("test")
    with warnings.catch_warnings(action="error"):
        SPDArrays(path, groups_key="Subject").batch("test")
        SPDArrays(path, targets_key="Subject").batch("test")


def test_torch_and_sparse_files(tmp_path):
    inputs, labels = torch.tensor(FEATURES), torch.tensor([0, 1, 0, 2])
    for stored in ((inputs, labels), {"features": inputs.to_sparse(), "labels": labels.tolist()}):
        torch.save(stored, tmp_path / "a.pt")
        assert read(tmp_path / "a.pt") == (FEATURES, labels.tolist())
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csc_matrix(FEATURES))
    assert read_features(tmp_path / "a.npz").tolist() == FEATURES
    torch.save(torch.utils.data.TensorDataset(inputs), tmp_path / "b.pt")
    with pytest.raises(DataError, match="Python objects"):
        read_array(tmp_path / "b.pt")


@pytest.mark.parametrize(
    ("text", "key", "labels"),
    [
        ("cat\ndog\ncat\n", None, ["cat", "dog", "cat"]),
        ("Results\n\nLabel\ncat\ndog\n", None, ["cat", "dog"]),
        ("0\n1\n1\n", None, [0, 1, 1]),
        ("5.1,3.5,a\n4.9,3.0,b\n4.7,3.2,a\n", "-1", ["a", "b", "a"]),
        ("x,y,Species\n1,2,none\n3,4,many\n", "species", ["none", "many"]),
        ("y,label\n1,2\n3,4\n", None, [2, 4]),
    ],
)
def test_the_labels_are_found(saved, text, key, labels):
    indices, classes = read_labels(saved(text), key)
    assert classes[indices].tolist() == labels


@pytest.mark.parametrize(
    ("content", "message", "features"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252", FEATURES),
        (CLEAN.replace(",3,", ",n/a,"), r"median in 'count' \(1 of 4\)", [[1.5, 7, 0, 1], *FEATURES[1:]]),
        (CLEAN.replace("count", "PatientId"), "number the rows", [[x[0], *x[2:]] for x in FEATURES]),
        (CLEAN.replace("7,Oslo", "7,Bern"), "too many different", [x[:2] for x in FEATURES]),
        (CLEAN.replace("dog", "Cat"), "both 'cat' and 'Cat'", FEATURES),
        ("a,label\n$1,0\n€1,1\n", "numbers with units", [[1, 0], [0, 1]]),
    ],
    ids=range(6),
)
def test_what_is_guessed_or_left_out_is_named(saved, content, message, features):
    with pytest.warns(UserWarning, match=message):
        assert read(saved(content))[0] == features


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "about 1.5"), "row 2, column 'size', has 'about 1.5'"),
        ("about 1,2,0\n3,4,1\n5,6,0\n", "none of them have a usual name"),
        (CLEAN.replace("1200", "inf"), "row 3, column 'count', is infinite"),
        (CLEAN.replace("dog", "NA"), "row 3, column 'label', has no value"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 3, has 5 cells"),
        (CLEAN[:-12], "row 5, has 2 cells"),
        ("a;label\n1,200;0\n3;1\n", "row 2, column 'a', has '1,200'.*decimal mark"),
        ("a;label\n1,5;0\n2.5;1\n", "decimal mark"),
        (CLEAN.replace("city", "target"), "2 of them have a usual name"),
        (CLEAN.replace("Zürich", "苏黎世").encode("gbk"), "line 2.*Save the file as UTF-8"),
        (CLEAN.partition("\n")[0], "no rows"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"an \.xls"),
        ('[{"a": 1}]', "JSON"),
        (CLEAN + "1233.25,1215,,Total\n", "row 6, column 'label', has 'Total'.*sum up"),
        (EUROPEAN + "308,3;304;mean:;cat\n", "row 6, column 'city', has 'mean:'"),
    ],
    ids=range(15),
)
def test_what_is_in_doubt_is_refused(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(content))


def test_a_second_table_takes_the_columns_of_the_first(saved):
    other = saved("label,City,count,size\ncat,Oslo,,2\ndog,Rome,1,4\n", "other.csv")
    with pytest.warns(UserWarning, match="median"):
        assert read_features(other, like=saved(CLEAN)).tolist() == [[2, 6, 1, 0], [4, 1, 0, 0]]
    with pytest.raises(DataError, match="Did you mean 'count'"):
        read_features(other, ignore_columns=["cuont"])


def save_as(path, columns):
    frame = pd.DataFrame(columns)
    {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[path.suffix](
        path, index=False
    )
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "names", [["010", "10", "20"], ["1.1", "1.10", "1.2"], ["Ca", "Na", "None"], ["m2", "m²", "m³"]], ids=str
)
def test_text_stays_text(tmp_path, suffix, names):
    path = save_as(tmp_path / f"a.{suffix}", {"kind": names * 4, "label": sorted(names * 4)})
    with warnings.catch_warnings(action="ignore"):
        assert read(path) == (np.eye(3).tolist() * 4, sorted(names * 4))
        assert read_features(path, return_names=True)[1] == [f"kind={x}" for x in names]


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        ("+1 -1", [-1, 1]),
        ("1.0 0.0", [0, 1]),
        ("1.000000e+01 2.000000e+00", [2, 10]),
        ("TRUE FALSE", ["FALSE", "TRUE"]),
    ],
)
def test_whole_numbers_are_labels_in_any_notation(saved, cells, classes):
    assert read_labels(saved("\n".join(["label", *cells.split()]))).classes.tolist() == classes


def test_a_rewritten_file_is_read_anew(saved):
    assert read(saved("a,label\n1,0\n2,1\n")) == ([[1], [2]], [0, 1])
    assert read(saved(CLEAN)) == (FEATURES, LABELS)


def test_a_quantity_is_no_label(saved):
    with pytest.raises(DataError, match="which is no class"):
        read_labels(saved("label\n0.5\n1.7\n2.9\n"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_a_typed_file_keeps_its_types(tmp_path, suffix):
    columns = {
        "price": [Decimal("1.250"), Decimal("2.500")],
        "wait": [dt.timedelta(hours=30), dt.timedelta(seconds=90)],
        "start": [dt.time(1, 30), dt.time(0, 0, 5)],
        "paid": [True, False],
        "region": ["NA", "EU"],
        "label": ["1", "2"],
    }
    if suffix == "parquet":
        path = save_as(tmp_path / "a.parquet", columns | {"junk": [["a"], []]})
    else:
        book = openpyxl.Workbook()
        for row in [[*columns, "junk"], *zip(*columns.values(), [1, "inf"], strict=True)]:
            book.active.append(row)
        book.save(path := tmp_path / "a.xlsx")
    features = [[1.25, 108000, 5400, 1, 0, 1], [2.5, 90, 5, 0, 1, 0]]
    assert read(path, ignore_columns="junk") == (features, ["1", "2"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_types_and_the_index_that_pandas_stores(tmp_path):
    columns = {
        "small": np.float32([0.5, 1.5]),
        "count": pd.array([1, 2], "Int64"),
        "soil": pd.Categorical(["sand", "clay"]),
        "day": pd.to_datetime(["2024-01-02", "2024-01-01"], utc=True),
        "raw": [b"x", b"y"],
        "source": [{"path": "a"}] * 2,
        "kind": pd.Categorical(["010", "10 a"]),
    }
    frame = pd.DataFrame(columns, index=[7, 3])
    features = [[0.5, 1, 0, 1, 0, 1, 1, 0], [1.5, 2, 1, 0, 1, 0, 0, 1]]
    for name, saved in (("a", frame), ("b", frame.set_index("small"))):
        saved.to_parquet(tmp_path / name)
        assert read(tmp_path / name, "-1") == (features, ["010", "10 a"])


def test_an_ignored_column_has_no_say_in_the_decimal_mark(saved):
    path = saved("a;b;note;label\n1,200;0,5;2.5;0\n3;1;7;1\n")
    assert read(path, ignore_columns="note")[0] == [[1.2, 0.5], [3, 1]]


@pytest.mark.parametrize(
    ("train", "test", "features", "message"),
    [
        ("TRUE FALSE NA TRUE", "TRUE FALSE", [[1], [0]], None),
        ("male female " * 2, "Male other", [[0, 1], [0, 0]], "'Male' as 'male', 'other' as a gap"),
        ("010 10 " * 2, "10 10", [[0, 1]] * 2, "written as text or as codes"),
        ("1.50 1000000 more " * 3, "1.50 1000000", [[1, 0, 0], [0, 1, 0]], "mix numbers with text"),
        ("1 2 3 4", "01 01", [[1], [1]], None),
        ("5% 6%", "5 6", [[5], [6]], "not in the unit"),
    ],
)
def test_the_training_file_decides_each_kind(saved, train, test, features, message):
    train, test = (
        saved("\n".join(["v,label", *(f"{x},0" for x in cells.split())]), f"{i}.csv")
        for i, cells in enumerate((train, test))
    )
    with pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings(action="error"):
        assert read_features(test, like=train).tolist() == features


def test_the_training_file_decides_the_type_of_the_labels(saved):
    train = saved("a,label\n" + "1,010\n2,10\n3,10\n" * 3)
    data = SparseBinary(train, test=saved("a,label\n1,10\n2,10\n", "test.csv"), positive="10")
    with pytest.warns(UserWarning, match="both '010' and '10'"):
        assert data.batch("test").held_labels.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (range(3, 60, 3), "count the rows"),
        ([7 * i % 19 for i in range(19)], "count the rows"),
        ([f"{i % 3}.5 kg" for i in range(19)], "with units"),
        ([5, 9] * 9 + [5], "give the label away"),
        ([1, 2, "5+"] * 6 + [1], "mix numbers with text"),
        ([1, "2-4", ">4"] * 6 + [1], "mix numbers with text"),
    ],
)
def test_a_likely_leak_or_misreading_is_named(tmp_path, cells, message):
    path = save_as(tmp_path / "a.csv", {"odd": cells, "a": np.sin(range(19)), "label": np.arange(19) % 2})
    with pytest.warns(UserWarning, match=f"{message}.*: 'odd'\\."):
        read_features(path)
    with warnings.catch_warnings(action="error"):
        read_features(path, ignore_columns="odd")
    with pytest.warns(UserWarning, match="give the label away.*'label'"):
        read_features(path, ["a", "label"])


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        ("Cuba,1.5,2.5,b\n" + "US,2.5,3,b\nUK,3.5,4,a\n" * 4, 9, None),
        ("Cuba,NA,NA,b\n" + "US,2.5,3,b\nUK,3.5,4,a\n" * 4, 9, None),
        ("1.5,2.5,rare\n" + "2.5,3,b\n3.5,4,a\n" * 4, 8, "row 1.*could be data"),
        ("rare\n" + "a\nb\n" * 4, 8, "row 1.*could be data"),
        ("400,410,420,430\n" + "3,1,2,0\n1,5,2,1\n" * 4, 9, "could be a header"),
        ('a,label\n1,"x\n2,y\n3,x"\n4,y\n', 2, "one row of lines 2 to 4"),
        ('a,note,label\n1,"one,\ntwo",x\n2,b,y\n', 2, None),
    ],
    ids=range(7),
)
def test_no_row_is_lost_in_silence(saved, text, rows, message):
    with pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings(action="error"):
        assert len(read_labels(saved(text), "-1").indices) == rows


@pytest.mark.parametrize("text", ['a,label\n"1,x\n2,y\n"3,x\n', 'a,label\n1,"x\n2,y\n'])
def test_a_stray_quote_is_refused(saved, text):
    with pytest.raises(DataError, match="line 2, opens a quote"):
        read_labels(saved(text))


AGES = [20 + 3 * (5 * i % 14) for i in range(14)]


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ([*AGES, -999], "-999"),
        ([*AGES, 999.9], "999.9"),
        ([0, 1, 0, 99], "99"),
        ([0, 50_000, 90_000, -9], "-9"),
        ([*AGES, -1, -1], "-1"),
        ([*AGES, 32767, 32767], "32767"),
        ([*AGES, 500], None),
        ([*AGES, 70, 99], None),
        ([0, 1, 5, 5], None),
        ([-1, 0, 1, -1], None),
        ([0, 99, 0, 99], None),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_number_that_may_stand_for_a_gap_is_named_and_kept(tmp_path, suffix, cells, code):
    path = save_as(tmp_path / f"a.{suffix}", {"odd": cells, "label": "a"})
    for load in (read_features, read_targets):
        with (
            pytest.warns(UserWarning, match=f": {code} in 'odd'. If they stand for missing")
            if code
            else warnings.catch_warnings(action="error")
        ):
            assert load(path, "odd").ravel().tolist() == cells


def test_one_long_cell_costs_its_own_size(saved):
    rows = (f"{i}.5,{'long ' * 40_000 if i == 7 else i % 3 * 'a'},{i % 2}\n" for i in range(1000))
    path = saved("a,note,label\n" + "".join(rows))
    read_features(saved(CLEAN, "first.csv"))  # the imports
    tracemalloc.start()
    assert read_features(path).shape == (1000, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * path.stat().st_size


@pytest.mark.parametrize("name", ["a.csv", "a.txt", "a.gz"])
@pytest.mark.parametrize("stamp", ["2019-03-23 20:{:02}:09", "20190323 20:{:02}"])
def test_timestamps_are_no_libsvm_pairs(saved, name, stamp):
    text = "time,a,label\n" + "".join(f"{stamp.format(i)},{i}.5,{i % 2}\n" for i in range(10))
    path = saved(gzip.compress(text.encode()) if name == "a.gz" else text, name)
    with pytest.warns(UserWarning, match="left out: 'time'"):
        assert SparseBinary(path).batch("train").feature_names == ["a"]


def test_options_take_their_natural_spellings(saved):
    labels = ["Yes", "010", "10", "1.10", "1.1"]
    path = saved("a,No,2020,label\n" + "".join(f"{i}.5,{i % 2},{i % 3},{labels[i % 5]}\n" for i in range(20)))
    config = saved(
        "data:\n  init_args:\n    positive: [Yes, 1.10]\n    ignore_columns: No\n    labels_key: -1\n",
        "a.yaml",
    )
    for words, positive, names in [
        (["--data.positive", "[Yes, 010]", "--data.features_key=[No,2020]"], [0, 1], ["No", "2020"]),
        (["--data.positive", "1.10", "--data.ignore_columns", "2020"], [3], ["a", "No"]),
        (["--data.positive=yes", "--data.ignore_columns=a,No", "--data.labels_key", "-1"], [0], ["2020"]),
        ([f"--config={config}"], [0, 3], ["a", "2020"]),
    ]:
        with warnings.catch_warnings(action="ignore"):
            batch = build("tuning/logistic", [f"--data.root={path}", *words]).datamodule.batch("train")
        assert batch.feature_names == names
        assert batch.labels.tolist() == np.isin(batch.provenance.rows % 5, positive).tolist()


def test_a_run_prints_and_stores_what_it_read(tmp_path, capsys):
    path, rows = tmp_path / "a.xlsx", np.arange(20)
    frame = pd.DataFrame({"id": rows, "size": np.sin(rows), "soil": ["clay", "sand"] * 10, "y": rows // 10})
    frame.to_excel(path, sheet_name="Plots", startrow=2, index=False)
    folder = run("tuning/logistic", tmp_path, f"--data.root={path}", "--trainer.max_steps=1")[1]
    account = (
        f"Read {path}: sheet 'Plots', header in row 3, 20 rows\n  label: y (2 values)\n  numbers: size\n"
        "  categories: soil (2 values)\n  left out: id\n"
    )
    assert capsys.readouterr().err.count(account) == 1
    warning = f"  warning: {path}: these columns number the rows, so they are left out: 'id'.\n"
    assert (folder / "tables.txt").read_text("utf-8") == account + warning


def test_a_batch_names_its_features(saved, tmp_path):
    path = saved(CLEAN.replace("émeu", "dog") + CLEAN.replace("émeu", "dog").partition("\n")[2] * 20)
    for data in (LabelledArrays(path), SparseBinary(path)):
        assert data.batch("train").feature_names == ["size", "count", "city=Oslo", "city=Zürich"]
    np.savez(tmp_path / "a.npz", X=np.eye(10, 2), y=np.arange(10) % 2)
    assert SparseBinary(tmp_path / "a.npz").batch("train").feature_names == ["0", "1"]


def table(path, inputs, **columns):
    pd.DataFrame(inputs).add_prefix("f").assign(**columns).to_csv(path, index=False)
    return path


def test_every_datamodule_gives_the_same_batch_for_a_table(tmp_path):
    inputs, labels = blobs(40, classes=2)
    matrices = covariances(40, 2, 9)
    np.savez(tmp_path / "a.npz", X=inputs, kind=labels, covs=matrices, who=np.arange(40) % 5)
    rows = table(tmp_path / "a.csv", inputs, Kind=labels)
    flat = table(tmp_path / "b.csv", matrices.reshape(40, 4), kind=labels, who=np.arange(40) % 5)
    arrays, keys = tmp_path / "a.npz", {"targets_key": "kind", "groups_key": "who"}
    for make in (
        lambda path: LabelledArrays(path, labels_key="kind").batch("test")[:4],
        lambda path: SparseBinary(path, labels_key="kind").batch("test")[:4],
        lambda path: DomainArrays(path, path, keys={"source_labels": "kind"}).batch("train")[0][:3],
    ):
        torch.testing.assert_close(make(rows), make(arrays))
    expected = SPDArrays(arrays, matrices_key="covs", **keys).batch("test")
    torch.testing.assert_close(SPDArrays(flat, **keys).batch("test"), expected)
    with pytest.raises(DataError, match="d² entries"):
        read_spd(flat)


def test_logistic_tuning_has_an_intercept_and_takes_a_test_file(tmp_path):
    random = np.random.default_rng(0)
    for name, count in (("train", 300), ("test", 120)):
        ill = np.arange(count) % 6 == 0
        inputs = (random.normal(size=(count, 2)) + ill[:, None]) * [1e-6, 1e6]
        table(tmp_path / f"{name}.csv", inputs, Label=np.where(ill, "ill", "well"))
    files = [f"--data.root={tmp_path / 'train.csv'}", f"--data.test={tmp_path / 'test.csv'}"]
    metrics, _ = run("tuning/logistic", tmp_path / "runs", *files, "--data.positive=[ill]")
    assert metrics["test/accuracy"] > 5 / 6 > metrics["test/balanced_accuracy"] > 0.6
    batch = SparseBinary(tmp_path / "train.csv", test=tmp_path / "test.csv", positive=["ill"]).batch("test")
    assert (len(batch.labels), batch.held_labels.tolist()) == (250, ill.tolist())


def test_hashed_indices_and_a_wider_test_file(saved):
    lines = "".join(f"{i % 2} 3:1 {2**32 - 1}:{i + 1}\n" for i in range(10))
    data = SparseBinary(saved(lines, "train"), test=saved(f"1 3:2 {2**62}:5\n", "test"))
    assert data.batch("test").held_inputs.to_dense().tolist() == [[2, 0, 5]]
    assert data.columns.tolist() == [2, 2**32 - 2, 2**62 - 1]
    assert data.batch("test").feature_names == list(map(str, data.columns))
    with pytest.raises(DataError, match=r"line 1.*past the limit"):
        SparseBinary(saved(f"1 {2**64}:1\n", "huge")).batch("train")


def test_what_cannot_fit_in_memory_is_called_too_large(saved, tmp_path, monkeypatch):
    np.savez(tmp_path / "small.npz", X=np.arange(200.0)[:, None], y=np.arange(200) % 2)
    np.save(tmp_path / "large.npy", np.zeros((200, 200)))
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.eye(200, format="csr"))
    text = saved(CLEAN + CLEAN.partition("\n")[2] * 200)
    monkeypatch.setattr(memory, "memory_left", lambda: 100_000)
    for path in (tmp_path / "large.npy", tmp_path / "sparse.npz", text):
        with pytest.raises(DataError, match="too large: it needs about"):
            read_features(path)
    with pytest.raises(DataError, match="coupling of 200 with 200 rows is too large"):
        DomainArrays(tmp_path / "small.npz", tmp_path / "small.npz").batch("train")


@posix_only
def test_a_cap_on_the_process_counts(monkeypatch):
    uncapped = memory.memory_left()
    monkeypatch.setattr("resource.getrlimit", lambda kind: (2**28, 2**28))
    assert memory.memory_left() <= 2**28 < uncapped


@posix_only
def test_a_huge_image_size_is_refused_before_any_file_is_read():
    with pytest.raises(ConfigurationError, match="image_size=100000"):
        ImageFolder("nowhere", image_size=100_000)
    with pytest.raises(DataError, match="image_size 1000 is too large"):
        ETH80("nowhere", image_size=1000)


def test_a_run_says_how_many_labels_look_wrong_and_where_they_are(tmp_path, capsys):
    inputs, labels = blobs(60, noise=0.3)
    labels[:3] = (labels[:3] + 1) % 3
    path = table(tmp_path / "a.csv", inputs, label=labels)
    listing = run("hyper_cleaning/arrays", tmp_path, f"--data.root={path}")[1] / "suspects.csv"
    assert sorted(pd.read_csv(listing)["row"]) == [0, 1, 2]
    assert f"3 of 60, listed in {listing}" in capsys.readouterr().err


def test_a_column_of_text_is_refused_as_targets(tmp_path):
    (path := tmp_path / "sites.csv").write_text("size,site\n1,west\n2,east\n3,west\n")
    with pytest.raises(DataError, match="'site' holds text, and targets must be numbers"):
        read_targets(path, "site")
