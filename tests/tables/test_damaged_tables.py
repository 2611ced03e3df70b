"""Valid tables, mutated at random, are read or refused by name, and never crash."""

import warnings

from hypothesis import given, settings
from hypothesis import strategies as st
from support.workbooks import workbook

import msplan as ms
from msplan.scenarios import read_history, read_table

SAMPLES = [
    "plant,size,cost\nSão João,1200,12.5\nNA,80,0.125\n".encode(),
    "plant;size;cost\nSão João;1200;12,5\nNA;80;0,125\n".encode("utf-16"),
    workbook(A=[["plant", "size", "cost"], ["a", 1200, 12.5], ["b", 80, 0.125]]),
    b"year,month,a\n2000,11,1.5\n2000,12,2\n2001,1,3\n",
    b"date;site;flow\n01.02.2000;a;1,5\n01.02.2000;b;2\n01.03.2000;a;3\n01.03.2000;b;4\n",
    b"time,a\n2000-01-01 22:00,1\n2000-01-01 23:00,2\n2000-01-02 00:00,3\n",
    b"year,month,day,hour,a\n2000,1,1,23,1\n2000,1,1,24,2\n2000,1,2,1,3\n",
    b"year,week,a\n2000,52,1\n2000,53,2\n2001,1,3\n",
    b"YEAR,1,2,3,4,5,6,7,8,9,10,11,12\n2000,1,2,3,4,5,6,7,8,9,1,2,3\n",
    b"month,2000,2001,2002\njan,1,2,3\nfeb,4,5,6\n",
    b",a\n2019-10-27T01:00+02:00,1\n2019-10-27T02:00+02:00,2\n2019-10-27T02:00+01:00,3\n",
    b"end,a,b\n31.03.2019 01:45,1,\n31.03.2019 02:00,2,\n31.03.2019 03:15,3,\n",
    b"date,period,a\n2019-10-27,1,1\n2019-10-27,49,2\n2019-10-27,50,3\n2019-10-28,48,4\n",
    b";Hours;a\n28-02-2020;22 - 23;1,5\n28-02-2020;23 - 00;2\n29-02-2020;00 - 01;3\n",
    b"% Flows\n\nRIVER,,a,b\nISLAND,,s,n\nYEAR,WEEK,,\n1970,1,1.5,2\n1970,2,2.5,4\n",
    b",a,b\n201911,1,2\n201912,3,4\n202001,5,7\n\nYearly\n,a,b\n2019,4,6\n",
]
SPLINTERS = st.binary(max_size=3) | st.sampled_from(
    [bytes([byte]) for byte in b',;\n"-.\tx 019:+Z'] + [b"NA", b"9999999", b"1e999", b"\n\n"]
)
OPTIONS = [
    {},
    {"timezone": "Europe/Oslo"},
    {"seasons": "hour-of-week", "resample": "mean"},
    {"seasons": "week", "resample": "mean", "timezone": "America/Sao_Paulo"},
    {"seasons": "year", "resample": "sum"},
]


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 3))):
        if draw(st.integers(0, 3)):
            start, length = draw(st.integers(0, len(content))), draw(st.sampled_from([0, 1, 4, 12]))
            content = content[:start] + draw(SPLINTERS) + content[start + length :]
        else:
            lines = content.split(b"\n")
            place = draw(st.integers(0, len(lines) - 1))
            lines[place : place + 1] = draw(st.lists(st.sampled_from(lines), max_size=2))
            content = b"\n".join(lines)
    return content


@settings(max_examples=250)
@given(damaged(), st.sampled_from(OPTIONS))
def test_a_damaged_file_gives_a_result_or_an_error_that_names_it(
    tmp_path_factory, content, options
):
    file = tmp_path_factory.getbasetemp() / "damaged.csv"
    file.write_bytes(content)
    for read in (
        lambda: read_table(file),
        lambda: read_table(file, text=["plant"], numbers=["size", "cost"]),
        lambda: read_history(file, **options),
    ):
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", ms.ModelWarning)
            try:
                assert read().values.size
            except ms.Error as error:
                assert "damaged.csv" in str(error)
