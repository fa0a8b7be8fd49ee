"""Tables and study files as people save them, and readers on arbitrary input."""

import contextlib
import traceback

import numpy as np
import openpyxl
import pytest
import synthetic
from hypothesis import given, settings
from hypothesis import strategies as st

from ppgasp_core import InputError
from ppgasp_core.formats.field import Request
from ppgasp_core.formats.readers import open_field, read_table
from ppgasp_core.gp.settings import InputSettings
from ppgasp_core.runs.design import read_design
from ppgasp_core.runs.settings import TableOptions
from ppgasp_core.study.study_file import load_study

CLEAN = "run,volume,friction\n007,100000.0,12.5\n008,250000.0,-0.25\n010,1500.5,30\n"
EXPECTED = [[1e5, 12.5], [2.5e5, -0.25], [1500.5, 30]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "code page": f"Läufe für Colima\r\n{CLEAN}".encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons": GERMAN.encode(),
    "declared separator": f"sep=;\n{GERMAN}".encode(),
    "thousands": GERMAN.replace("1500,5", "1.500,5").encode(),
    "quoted commas": "".join(",".join(f'"{c}"' for c in line.split(";")) + "\n" for line in GERMAN.split()).encode(),
    "whitespace": CLEAN.replace(",", "   ").replace("\n", " \n  ").encode(),
    "numpy header": ("# " + CLEAN.replace(",", " ")).encode(),
    "titles": f"Design of 2024,,\nExported,2024,\n,,\n{CLEAN}".encode(),
    "units row": CLEAN.replace("\n", "\n-,m3,deg\n", 1).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "spaces and case": CLEAN.replace(",", " , ").upper().encode(),
    "fortran": CLEAN.replace("100000.0", "1.0D+05").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "write.csv": "".join(f'"{n or ""}",{line}\n' for n, line in enumerate(CLEAN.split())).encode(),
    "write.table": "".join(
        (f'"{n}" ' if n else "") + line.replace(",", " ") + "\n" for n, line in enumerate(CLEAN.split())
    ).encode(),
}


def design(path, content=None, **options):
    if content is not None:
        path.write_bytes(content)
    return read_design(str(path), TableOptions(**options), dict.fromkeys(["volume", "friction"], InputSettings()))


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_gives_the_clean_result(tmp_path, variant):
    found = design(tmp_path / "design.csv", VARIANTS[variant])
    assert found.ids == ["007", "008", "010"]
    np.testing.assert_array_equal(found.x, EXPECTED)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Design"],
        [],
        ["Run", "Volume", "Friction"],
        *([run, *x] for run, x in zip(("007", 8, 10), EXPECTED, strict=True)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "design.xlsx")
    np.testing.assert_array_equal(design(tmp_path / "design.xlsx").x, EXPECTED)
    book.copy_worksheet(book.active)
    book.save(tmp_path / "design.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        design(tmp_path / "design.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("volume\tfriction\n1,234\t12\n5,678\t13\n", "1,234 could be a decimal number or one in the thousands"),
        ("volume;friction\n1.234;12,5\n5.678;13,5\n", "1.234 could be"),
        ("volume;friction\n241.000;12\n5.678;13\n", "241.000 could be"),
        ("volume;friction\n1.5;12,5\n5.25;13,5\n", "mixes decimal points"),
        (CLEAN.replace("250000.0,", ""), "line 3 has 2 values"),
        (CLEAN.replace("12.5", "12,5"), "line 2 has 4 values"),
        (CLEAN.replace("12.5", "12.5°"), "line 2, column 'friction'"),
        (CLEAN.replace("-0.25", "1_0"), "line 3, column 'friction'"),
        (CLEAN + "Total,351500.5,42.25\n", "line 5 is a summary"),
        (CLEAN.replace("010", "7"), r"used twice or more: 7 \(lines 2, 4\)"),
        (CLEAN.partition("\n")[2], "Add a first row"),
        (CLEAN.replace("friction", "volume"), "2 columns are called"),
    ],
)
def test_ambiguous_or_faulty_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        design(tmp_path / "design.csv", text.encode())


def test_the_decimal_mark_can_be_stated(tmp_path):
    assert design(tmp_path / "design.csv", b"volume\tfriction\n1,234\t12\n", decimal=",").x[0, 0] == 1.234


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_file_saved_on_windows(tmp_path, encoding):
    text = "name = \"Volcán\"\r\n[runs]\r\ndesign = 'data\\train.csv'\r\nfiles = 'data\\runs\\h.{run}'\r\n"
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    study = load_study(tmp_path / "study.toml")
    assert (study.name, study.runs.design) == ("Volcán", str(tmp_path / "data" / "train.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[runs]\ndesign = "data\\design.csv"', "with / in place of"),
        ('[runs]\ndesign = "data\\train.csv"', "with / in place of"),
        (
            '[runs]\ndesign = "a"\nstack = "b"\n[model]\ntransfrom = "log"',
            "model: unknown key 'transfrom'. Did you mean 'transform'",
        ),
        ('[runs]\ndesign = "a"\nstack = "b"\n[model]\nnugget = -1', "model.nugget: .*not -1"),
        ('[runs]\ndesign = "a"', "either files"),
        ('[runs]\ndesign = "a"\nstack = "s3://key:secret@bucket/b"', "holds credentials"),
    ],
)
def test_study_file_faults(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        load_study(tmp_path / "study.toml")
    assert "secret" not in str(caught.value)


def mutations(text):
    pieces = st.sampled_from([*'0123456789,;.\n\t "#={}-eD', "", "NA", "nan", "1e999", "999999999999", "\0", "é"])
    edits = st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 6), pieces), max_size=5)

    def edited(changes):
        result = text
        for at, length, piece in changes:
            result = result[:at] + piece + result[at + length :]
        return result.encode()

    return edits.map(edited) | st.binary(max_size=60)


@contextlib.contextmanager
def only_our_own_errors(path):
    """`blamed_on` would also word a crash of our own parsers, so those are told apart by their cause."""
    try:
        yield
    except InputError as error:
        assert str(error).startswith(str(path))
        if error.__cause__ is not None:
            last_frame = traceback.extract_tb(error.__cause__.__traceback__)[-1]
            assert "ppgasp_core" not in last_frame.filename, repr(error.__cause__)


@settings(max_examples=400)
@given(content=mutations(synthetic.titan_text(np.arange(6).reshape(2, 3) / 2, synthetic.Y[:2], synthetic.X[:3])))
def test_any_titan2d_file_gives_an_array_or_our_error(tmp_path, content):
    (path := tmp_path / "grid").write_bytes(content)
    with only_our_own_errors(path), open_field(str(path), Request()) as field:
        assert np.shape(field.values()) == field.geometry.shape


@settings(max_examples=600)
@given(content=mutations(CLEAN))
def test_any_table_gives_an_array_or_our_error(tmp_path, content):
    (path := tmp_path / "table").write_bytes(content)
    with only_our_own_errors(path):
        table = read_table(str(path))
        assert table.numbers_at(list(range(len(table.names))), True).shape == (len(table.rows), len(table.names))
