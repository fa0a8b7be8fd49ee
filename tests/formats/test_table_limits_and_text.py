"""Tables with text in them, tables that are too large, and the tables that we write."""

import csv
import itertools

import numpy as np
import pandas as pd
import pytest

from ppgasp_core import InputError
from ppgasp_core.formats import table_text
from ppgasp_core.formats.readers import read_table
from ppgasp_core.formats.table_writer import write_table

PLACES = [["North gully", "Old quarry", "Face"], ["Gully 3", "Gully 4", "Gully 12"], ["A, upper", "B, 2", "C, 3"]]
VOLUMES = [25000.5, 130000.0, 48000.25]


@pytest.mark.parametrize(("delimiter", "decimal"), [(";", ","), ("\t", ","), ("|", ","), (";", "."), (",", ".")])
def test_text_columns_do_not_mislead_the_choice_of_delimiter(tmp_path, delimiter, decimal):
    dates = ["1951-03-04", "4 March 1951"]
    for places, date, name, order in itertools.product(PLACES, dates, ["volume", "volume, m3"], [1, -1]):
        frame = pd.DataFrame({"date": date, "place": places, name: VOLUMES}).iloc[:, ::order]
        frame.to_csv(tmp_path / "t.csv", sep=delimiter, decimal=decimal, index=False)
        table = read_table(str(tmp_path / "t.csv"))
        assert (table.texts("place"), table.numbers([name]).ravel().tolist()) == (places, VOLUMES)


@pytest.mark.parametrize(
    ("row", "count", "limit"),
    [("1,2\n", 101, "100 rows"), ("1," * 30 + "1\n", 40, "values"), ("1 " * 30 + "\n", 40, "values")],
)
def test_too_large_a_table_is_refused(tmp_path, monkeypatch, row, count, limit):
    monkeypatch.setattr(table_text, "MOST_ROWS", 100)
    monkeypatch.setattr(table_text, "MOST_VALUES", 1000)
    monkeypatch.setattr(table_text, "_SNIFFED_CHARACTERS", 200)
    (tmp_path / "t.csv").write_text("a,b\n" + row * count)
    with pytest.raises(InputError, match=f"t.csv: it holds more than .*{limit}"):
        read_table(str(tmp_path / "t.csv"))


def test_a_table_that_fills_the_memory_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(table_text, "_table", lambda *_: bytearray(1 << 62))
    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="t.csv: the table does not fit in memory"):
        read_table(str(tmp_path / "t.csv"))


WORDS = ["=vol", "+a", "-b", "@c", "#n", "'=d", "'e", "学校", 'say "f"', "g, h", "i;j", "=1+1", "k|l"]


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_written_text_is_no_formula_and_reads_back(tmp_path, delimiter, decimal):
    path, values = str(tmp_path / "t.csv"), np.array([-0.25, 1e-7, 3.5])
    frames = [pd.DataFrame({word: [word, "x", word], "v": values}) for word in WORDS]
    frames += [pd.DataFrame({word: values, "v": values}) for word in WORDS]
    for frame in [*frames, pd.DataFrame({"2020": values, "7": values})]:
        write_table(path, frame, delimiter, decimal)
        with open(path, encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert {cell for cell in cells if cell[0] in "=+-@"} == {f"-0{decimal}25"}
        table, (first, last) = read_table(path), frame.columns
        assert table.names == [first, last]
        np.testing.assert_array_equal(table.numbers([last]).ravel(), values)
        assert frame[first].dtype == float or table.texts(first) == list(frame[first])
