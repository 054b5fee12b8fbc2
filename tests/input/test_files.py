"""Run sheets as people save them, and as `save` writes them."""

import os
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import torchdesign as td
from torchdesign.tables import reading

SPACE = td.Box({"heat": (0, 2000)}) * td.Levels({"pan": ["été", "None"], "n": [1 / 3, 2]})
POINTS = [[20.5, 0, 1 / 3], [1500, 1, 2]]
CLEAN = "heat,pan,n\n20.5,été,0.333333333333333\n1500,None,2\n"
COMMAS = CLEAN.replace(",", ";").replace(".", ",")
DATA = Path(__file__).parent.parent / "data"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return tmp_path / "sheet.csv"

    return write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        COMMAS,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        "Oven trial, May\n\n" + CLEAN + ",,\n",
        "sep=;\n" + COMMAS.replace("1500", "1.500,0"),
        CLEAN.replace("20.5", '"20,5"').replace("0.333333333333333", '"0,333333333333333"'),
        CLEAN.replace(",", " , ").upper().replace("NONE", "None").replace("ÉTÉ", "été"),
    ],
)
def test_a_text_file_gives_what_the_clean_one_does(file, text, encoding):
    path = file(text, encoding)
    assert td.Design.from_frame(path, SPACE).points.tolist() == POINTS
    assert td.Candidates(str(path)).rows[:, :2].tolist() == [row[:2] for row in POINTS]


def test_a_workbook_with_notes_and_a_title(tmp_path):
    rows = [["Oven trial"], [], [None, "pan", "heat", "n"], [None, "été", 20.5, 1 / 3]]
    rows += [[None, "None", "1500", 2]]
    path = workbook(tmp_path / "a.xlsx", notes=[["ask the lab"]], runs=rows)
    assert td.Design.from_frame(path, SPACE).points.tolist() == POINTS
    path = workbook(tmp_path / "b.xlsx", first=rows, second=rows[:-1])
    with pytest.raises(td.InputError, match="'first' and 'second' could each"):
        td.Design.from_frame(path, SPACE)
    assert td.Design.from_frame(td.File(path, sheet="second"), SPACE).runs == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("heat;pan;n\n1.500;None;2\n", "column 'heat', row 2: '1.500' has more than one reading"),
        ("Trial\nheat,pan,n\n5,None,2\n,None,2\n", "column 'heat', row 4: the cell is empty"),
        ("heat,pan,n\n20,5,None,2\n", "row 2, column 4: the row has more cells"),
        ("heat,pan,n\n5,iron,2\n", "column 'pan', row 2: unknown level 'iron'"),
        ("heat,pan\n5,None\n", "no column 'n'"),
        ("", "no header"),
        ('heat,pan,n,note\n5,None,2,"5 inch\n6,None,2,ok\n', "row 2, column 4: a quote"),
        ("run,heat,pan,n\n1,5,None,2\n\nMean,5,None,2\n", "row 4 is marked 'mean'"),
        ("heat;pan;n;day\n1.500;None;2;3.12\n", "'1.500' has more than one reading"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place(file, text, words):
    with pytest.raises(td.InputError, match=words):
        td.Design.from_frame(file(text), SPACE)


def test_what_a_file_does_not_say_can_be_given(file):
    path = file("heat;pan;n\n1.500;None;2\n")
    heats = [td.Design.from_frame(td.File(path, decimal=m), SPACE).points[0, 0] for m in ".,"]
    assert heats == [1.5, 1500]
    path = file("\n".join(["pan", "сталь", "чугун"]), "cp1251")
    with pytest.raises(td.InputError, match="row 2: the file does not say its code page"):
        td.Candidates(path)
    assert td.Candidates(td.File(path, encoding="cp1251")).factors.labels["pan"][0] == "сталь"
    assert td.Design.from_frame(path, td.Levels({"pan": ["чугун", "сталь"]})).points[0] == 1


def test_every_table_argument_takes_a_path(file):
    path, line = file("x\n-1\n1\n"), td.Box({"x": (-1, 1)})
    assert td.evaluate(path, "x", line).value == pytest.approx(0, abs=1e-12)
    assert td.compare([path], "x", line, "D").iloc[0, 0] == pytest.approx(1, abs=1e-5)
    more = td.optimal_design("x + x^2", line, runs=1, existing=path)
    assert more.design.points.item() == pytest.approx(0, abs=1e-4)
    prior = td.Bayesian("D", file("k;weight\n0,5;1\n1,5;1\n"))
    decay = td.optimal_design(td.Nonlinear("exp(-k*t)", {"k": 9}), td.Box({"t": (0, 9)}), prior)
    assert decay.design.points.item() == pytest.approx(1, abs=1e-4)


def test_a_value_that_is_no_level_is_refused_where_levels_are_categories(file):
    with pytest.raises(td.InputError, match=r"n = 0\.33 is not one of its levels"):
        td.evaluate(file("heat,pan,n\n1,None,0.33\n1,None,2\n"), "C(n)", SPACE)


ODD = [
    "=1+1",
    "+a",
    "-",
    "@b",
    "'c",
    "'=d",
    "1,5",
    "007",
    "7",
    "NA",
    ' "q" ',
    "a\nb",
    "µ;é",
    "TRUE",
]
ODD_SPACE = td.Box({"=x": (0, 1)}) * td.Levels({"odd": ODD, "on": [False, True]})
ODD_POINTS = [[(i + 1) / 17, i, i % 2] for i in range(len(ODD))]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("weights", [None, range(1, len(ODD) + 1)])
def test_a_saved_design_reads_back_exactly(tmp_path, suffix, weights):
    design = td.Design(ODD_POINTS, weights and list(weights), space=ODD_SPACE)
    design.save(tmp_path / f"sheet.{suffix}")
    back = td.Design.from_frame(tmp_path / f"sheet.{suffix}", ODD_SPACE)
    assert back.points.tolist() == ODD_POINTS and back.runs == design.runs
    assert back.weights.tolist() == pytest.approx(design.weights.tolist(), rel=1e-15)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_stored_sheets_still_open(suffix):
    assert td.Design.from_frame(DATA / f"sheet-1.{suffix}", ODD_SPACE).points.tolist() == ODD_POINTS


def test_a_spreadsheet_finds_no_formula(tmp_path):
    design = td.Design(ODD_POINTS, space=ODD_SPACE)
    design.save(tmp_path / "a.xlsx")
    design.save(tmp_path / "a.csv")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["B"][1:]] == [(x, "s") for x in ODD]
    frame = pd.read_csv(tmp_path / "a.csv", keep_default_na=False)
    assert not any(text.startswith(("=", "+a", "@")) for text in [*frame.odd, *frame.columns])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(td.InputError, match="No space left"):
        td.Design([1, 2]).save(tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_that_cannot_be_read(file, tmp_path, monkeypatch):
    with pytest.raises(td.InputError, match="No such file"):
        td.Candidates(tmp_path / "missing.csv")
    with pytest.raises(td.InputError, match="cannot be read as xlsx"):
        td.Candidates(file("PK\x03\x04 broken"))
    monkeypatch.setattr(reading, "MAX_BYTES", 9)
    with pytest.raises(td.InputError, match="too large"):
        td.Candidates(file(CLEAN))


def test_levels_that_look_alike_are_joined_or_refused(file):
    table = td.Candidates(file("pan,x\ne\u0301te\u0301,1\nété\x00,2\niron,3\n"))
    assert table.rows[:, 0].tolist() == [0, 0, 1]
    with pytest.raises(td.InputError, match="one level or two"):
        td.Candidates(file("pan,x\niron,1\niron.,2\n"))
