import io
import zipfile

import numpy as np
import pytest
from support.workbooks import workbook

import msplan as ms
from msplan import validation
from msplan.scenarios import read_table
from msplan.tables import cells

CLEAN = "plant,size,cost\nSão João,1200,12.5\nNA,80,0.125\n"
EXPECTED = {"plant": ["São João", "NA"], "size": [1200, 80], "cost": [12.5, 0.125]}
COLUMNS = {"text": ["plant"], "numbers": ["size", "cost"]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


ROWS = [list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [COLUMNS, {}])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("ã", "a\u0303"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n,,,\r\n").replace(",", " , "),
        CLEAN.replace("1200", '"$1,200.00"').replace("0.125", "12.5%"),
        CLEAN.replace("80", "\uff18\uff10"),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        SEMICOLONS.replace("1200", "1\xa0200"),
        "sep=;\n" + SEMICOLONS,
        "Our plants\n\n" + CLEAN,
        "Our plants, 2024;;\n" + SEMICOLONS,
        workbook(Notes=[["Read me"]], Plants=[["Our plants"], [], *ROWS]),
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_ordinary_variants_read_as_the_clean_file(saved, content, columns):
    assert read_table(saved(content), **columns).to_dict("list") == EXPECTED


@pytest.mark.parametrize("columns", [COLUMNS, {}])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "row 2: not UTF-8"),
        (CLEAN.replace("cost\n", "cost\n,MW,EUR/MWh\n"), "row 2: taken for units"),
        (CLEAN + "Total,1280,12.625\n", "row 4: taken for totals"),
        (CLEAN + "Source: our own\n", "row 4: taken for a note"),
    ],
)
def test_a_judgement_is_reported(saved, content, message, columns):
    with pytest.warns(ms.ModelWarning, match=message):
        assert read_table(saved(content), **columns).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("plant,size,cost\n", "row 1: no data follows"),
        (CLEAN.replace("cost", "price"), "row 1: no column is named 'cost'"),
        (CLEAN.replace("80", "about 80"), "row 3, column 'size': 'about 80' is not a number"),
        (CLEAN.replace("80", "inf"), "row 3, column 'size': 'inf' is not a number"),
        (CLEAN.replace("80", "8²"), "row 3, column 'size': '8²' is not a number"),
        (CLEAN.replace("80", "n/a"), "row 3, column 'size': no value"),
        (CLEAN.replace("12.5", "12,5"), "row 2: 4 cells"),
        (CLEAN.replace("NA", '"NA'), "row 3: a quotation mark is never closed"),
        (CLEAN.replace("NA", "São João"), "row 3: this plant is in row 2"),
        (SEMICOLONS.replace("12,5", "12.5"), "row 3, column 'cost'.*does not fit the decimal"),
        ("plant;size;cost\na;1.200;3\n", "row 2, column 'size': '1.200' may mean 1.2 or 1200"),
        ("plant,size,cost,size\na,1,2,3\n", "2 columns are named 'size'"),
        ("plant,size,cost\nШилки,1,2\n".encode("cp1251"), "row 2: this is not UTF-8"),
        (workbook(A=ROWS, B=ROWS), r"sheets \[A\], \[B\]"),
        (workbook(A=ROWS)[:900], "not a readable .xlsx"),
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_what_is_wrong_or_ambiguous_is_refused_by_file_and_row(saved, content, message):
    with pytest.raises(ms.InputError, match=f"table.csv.*{message}"):
        read_table(saved(content), **COLUMNS, unique="plant")


def test_options_settle_what_is_ambiguous(saved):
    assert read_table(saved("a;b\n1.200;3\n"), decimal=",").a[0] == 1200
    assert read_table(saved("a,b\nШилки,3\n".encode("cp1251")), encoding="cp1251").a[0] == "Шилки"
    assert read_table(saved(workbook(A=ROWS, B=[["x"], [1]])), sheet="b").x[0] == 1
    assert np.isnan(read_table(saved("a,b\n,3\n"), numbers=["a"], allow_gaps=True).a[0])


def test_names_and_choices_come_back_in_the_callers_spelling(saved):
    file = saved("First Inflow (MW),REGION,Month\n1,se,Fev\n2,S,3.0\n").with_suffix("")
    choices = {"region": ["SE", "S"], "month": range(1, 13)}
    table = read_table(file, numbers=["first_inflow"], choices=choices)
    assert table.to_dict("list") == {"first_inflow": [1, 2], "region": ["SE", "S"], "month": [2, 3]}
    with pytest.raises(ms.InputError, match="row 3, column 'REGION': 'S' is not one of SE, N"):
        read_table(file, choices={"region": ["SE", "N"]})


def test_with_no_columns_named_nothing_slips_through(saved):
    assert read_table(saved("load\n1,5\n2\n")).load.tolist() == [1.5, 2]
    assert list(read_table(saved(",0,1\n0,45,11\n1,46,12\n"))) == ["column 1", "0", "1"]
    with pytest.raises(ms.InputError, match="no header"):
        read_table(saved("5,2\n3,4\n"))
    with pytest.raises(ms.InputError, match="row 2, column 'b'"):
        read_table(saved("a,b\n1,x\n2,3\n4,5\n"))
    with pytest.raises(ms.InputError, match="row 2, column 'b'"):
        read_table(saved("a,b\np,x\nq,3\nr,5\n"), numbers=["b"])
    with pytest.warns(ms.ModelWarning, match="row 3, column 'b': no value"):
        assert len(read_table(saved("a,b\n1,2\n2,NA\n4,5\n"))) == 3


def test_files_past_the_limits_are_refused(saved, monkeypatch):
    packed = io.BytesIO(workbook(A=ROWS))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**21))
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(ms.InputError, match="unpacks to more than"):
        read_table(saved(packed.getvalue()))
    monkeypatch.setattr(validation, "MAX_FILE_BYTES", 10)
    with pytest.raises(ms.InputError, match="larger than the limit"):
        read_table(saved(CLEAN))
