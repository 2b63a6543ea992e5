import bz2
import gzip
import io
import json
import lzma
import os
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from levelcross import TraceError
from levelcross.traces import Trace, TraceWarning, read_trace
from levelcross.traces.reading import delimited

START = datetime(2024, 1, 30, 22, 15, 0)
TIMES = [0, 7, 7, 4000, 90_000, 200_000]
WORK = [1.5, 0, 1234.25, 3, 0.125, 40]
MOMENTS = [START + timedelta(seconds=time) for time in TIMES]
FRAME = pd.DataFrame({"Arrival Time": MOMENTS, "note": list("abcdef"), "Job Size": WORK})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def read(content, **options):
    return read_trace(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def column_of(cells, name="when", **options):
    return read(f"{name}\tsize\n" + "".join(f"{cell}\t1\n" for cell in cells), time=name, **options).times.tolist()


def assert_clean(trace):
    assert trace.times.tolist() == TIMES
    assert trace.work.tolist() == WORK


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("logs/trace.csv", CLEAN)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


SHEET = [list(FRAME.columns), *zip(MOMENTS, "abcdef", WORK, strict=True)]
RECORDS = [{"Arrival Time": str(moment), "Job Size": work} for moment, work in zip(MOMENTS, WORK, strict=True)]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace(",a,", ",café,").encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "european thousands": FRAME.to_csv(index=False, sep=";", decimal=",").replace("1234,", "1.234,"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Jobs of January, by arrival\n\nExported,2024-02-05\n" + CLEAN,
    "units": CLEAN.replace("Size\n", "Size\n(UTC),,kB\n"),
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "index": FRAME.to_csv(),
    "index without a header cell": FRAME.set_axis(range(1, 7)).to_csv(index_label=False),
    "header case": CLEAN.replace("Arrival Time", " ARRIVAL_TIME ").replace("Job Size", "jobsize "),
    "repeated header": CLEAN + CLEAN.splitlines()[0],
    "line break in a cell": CLEAN.replace(",b,", ',"two\nlines, here",'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "unsorted": FRAME.iloc[[5, 1, 0, 4, 2, 3]].to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": written(zipped),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "json list": json.dumps(RECORDS, indent=2),
    "parquet": written(FRAME.to_parquet),
    "parquet with an index": written(FRAME.set_index("Arrival Time").to_parquet),
    "parquet with an empty row": written(FRAME.reindex([0, 1, 9, 2, 3, 4, 5]).to_parquet),
    "xlsx": written(FRAME.to_excel),
    "xlsx with a title": workbook(About=[["Read me"]], Data=[["January"], [], *SHEET[:3], [], *SHEET[3:]]),
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(form, named):
    assert_clean(read(FORMS[form], **({"time": "arrival time", "work": "Job Size"} if named else {})))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.set_index("Arrival Time"),
        FRAME.set_index("Arrival Time").rename_axis(None).tz_localize("Asia/Tokyo"),
        FRAME.set_index("Arrival Time")["Job Size"],
        FRAME.reindex([0, 1, 9, 2, 3, 4, 5]),
        pd.DataFrame({"t": pd.to_timedelta(TIMES, "s"), "busy": pd.to_timedelta(WORK, "s")}),
        pd.DataFrame({"Date": [m.date() for m in MOMENTS], "Time": [m.time() for m in MOMENTS], "size": WORK}),
        {"size": WORK, "moment": TIMES},
    ],
)
def test_frames(frame):
    assert_clean(read_trace(frame))


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "trace.TXT"
    path.write_text(CLEAN)
    assert_clean(read_trace(path))
    assert_clean(read_trace(str(path), time=1, work="3"))
    for mode in ("r", "rb"):
        with path.open(mode) as file:
            assert_clean(read_trace(file))
            assert not file.closed


def test_no_header_and_spaces_between_fields():
    assert_clean(read(written(lambda buffer: np.savetxt(buffer, np.c_[TIMES, WORK]))))
    assert_clean(read(written(lambda buffer: np.savetxt(buffer, np.c_[WORK, TIMES], header="size t")), time="t"))


def test_nested_json():
    lines = [json.dumps({"at": time, "usage": {"in": 1, "out": work}}) for time, work in zip(TIMES, WORK, strict=True)]
    assert_clean(read("\n".join(lines), time="at", work="usage.out"))


@pytest.mark.parametrize(("name", "page"), [("Größe", "cp1252"), ("Размер", "cp1251"), ("サイズ", "cp932")])
def test_names_in_code_pages(name, page):
    assert_clean(read(FRAME.assign(other=1).to_csv().replace("Job Size", name).encode(page), work=name))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d %b %Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "[%d/%b/%Y:%H:%M:%S +0100]",
        "%Y-%m-%d %H:%M:%S -0700 MST",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_date_forms(form):
    assert column_of([moment.strftime(form) for moment in MOMENTS]) == TIMES


@given(st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2100, 1, 1)), min_size=1, max_size=20))
@settings(max_examples=60, deadline=None, derandomize=True)
def test_dates_agree_with_the_standard_library(moments):
    expected = sorted((moment - min(moments)).total_seconds() for moment in moments)
    assert column_of([moment.isoformat() for moment in moments]) == pytest.approx(expected, rel=1e-15)
    local = [f"{m.month}/{m.day}/{m.year} {m.hour}:{m:%M:%S.%f}" for m in moments]
    assert column_of(local, dayfirst=False) == pytest.approx(expected, rel=1e-15)


def test_time_zones():
    assert column_of(["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00", "2024-03-31 01:31Z"]) == [0, 3600, 3660]
    assert column_of(["2024-03-31 01:30 CET", "2024-03-31 03:30 CEST"]) == [0, 3600]
    assert column_of(["2024-03-31 01:30", "2024-03-31 03:30"], timezone="Europe/Berlin") == [0, 3600]
    autumn = [f"2024-10-27 {clock}" for clock in ("01:50", "02:40", "02:10", "03:00")]
    assert column_of(autumn, timezone="Europe/Berlin") == [0, 3000, 4800, 7800]
    assert column_of(["2024-01-01 01:00", "2024-01-01 01:00Z"], timezone="Europe/Berlin") == [0, 3600]


def test_a_frame_with_a_zone_keeps_it():
    frame = pd.DataFrame({"t": pd.to_datetime(["2024-03-31 00:30Z", "2024-03-31 03:30Z"]), "work": 1})
    with pytest.warns(TraceWarning, match="no effect"):
        assert read_trace(frame, timezone="Europe/Berlin").duration == 3 * 3600


def test_months_hours_and_dates_apart_from_their_times():
    assert column_of(["2024-02", "2024-03"]) == [0, 29 * 86_400]
    assert column_of(["2024-02-01T23", "2024-02-02T01"]) == [0, 7200]
    assert_clean(read("".join(f"{moment} {work}\n" for moment, work in zip(MOMENTS, WORK, strict=True))))


def test_options_settle_what_is_ambiguous():
    assert column_of(["01/02/2024", "02/02/2024"], dayfirst=True) == [0, 86_400]
    assert column_of(["01/02/2024", "02/02/2024"], dayfirst=False) == [0, 31 * 86_400]
    assert column_of(["01.02.2024", "02.02.2024"]) == [0, 86_400]
    assert column_of([1700000000000, 1700000000250], time_unit="ms") == [0, 0.25]
    assert column_of([1700000000000, 1700000000250], name="sentAtMs") == [0, 0.25]
    assert column_of([1700000000000000001, 1700000000000000004], time_unit="ns") == [0, 3e-9]
    assert column_of([1, 3], time_unit="min") == [60, 180]
    assert column_of([1700000000, 1700000002]) == [1700000000, 1700000002]
    assert column_of(["2024|031", "2024|032"], time_format="%Y|%j") == [0, 86_400]
    assert read("t;work\n1;1.234\n2;5\n", decimal=",").work.tolist() == [1234, 5]
    assert read("t;work\n1;1.234\n2;5\n", decimal=".").work.tolist() == [1.234, 5]
    assert read("t;work\n1,5;1,234\n2;5\n").work.tolist() == [1.234, 5]
    assert_clean(read(workbook(A=SHEET[:3], B=SHEET), sheet="b"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,work\n01/02/2024,1\n02/02/2024,1\n", {}, r"ambiguous.*dayfirst=.*--dayfirst"),
        ("t,work\n13/02/2024,1\n14/02/2024,1\n02/15/2024,1\n", {}, "row 4.*day first"),
        ("t,work\n2024-02-28,1\n2024-02-30,1\n", {}, "row 3, column 't': '2024-02-30' is not a date"),
        ("t,work\n2024-02-28,1\nnow,1\n", {}, "row 3"),
        ("t,work\n1700000000000,1\n1700000000001,1\n", {}, "time_unit='ms'.*--time-unit"),
        ("t,work\n1700000000,1\n1700000001,1\n0,1\n1700000002,1\n", {}, "row 4.*'0' is far"),
        ("t,work\n1700000000,1\n1700000001,1\n1700000002000,1\n1700000003,1\n", {}, "row 4.*another unit"),
        ("t,work\n20240101,1\n20240102,1\n20245555,1\n", {}, "row 4.*not a date"),
        ("date,work\n45000,1\n45001,1\n", {}, "time_unit='d'"),
        ("t,work\n2024-01-01 01:00,1\n2024-01-01 01:00Z,1\n", {}, "row 3.*row 2.*timezone="),
        ("t,work\n2024-03-31 02:30,1\n", {"timezone": "Europe/Berlin"}, "row 2.*clocks change"),
        ("t,work\n23:59:00,1\n00:01:00,1\n", {}, "row 3.*next day"),
        ("t;work\n1;1.234\n2;5\n", {}, "row 2.*decimal=.*--decimal"),
        ("t\twork\n0.5\t7\n" + "1\t1.234\n" * 10, {}, "row 3.*decimal="),
        ("t,a,b\n1,2,3\n2,3,1\n", {}, "'a', 'b'.*work=.*--work-column"),
        ("start,end,work\n2024-01-01,2024-01-02,1\n", {}, "'start', 'end'.*time=.*--time-column"),
        ("t,a,a\n1,2,3\n", {"work": "a"}, "columns 2 and 3"),
        ("t,a\n1,2\n", {"work": "b"}, "'b'.*not a column.*'t', 'a'"),
        ("Title\n\nt,work\n1,2\n\n2,lots\n", {}, "row 6, column 'work': 'lots' is not a number"),
        ("t,work\n1,n/a\n2,3\n3,4\n", {}, "row 2.*'n/a'"),
        ("t,work\nn/a,n/a\n2,3\n3,4\n", {}, "row 2.*'n/a'"),
        ("1,x\n2,3\n3,4\n", {}, "row 1.*'x'"),
        ("t,work\n1,2\n2,\n", {}, "row 3.*empty"),
        ("t,work\n1,2\n,3\n", {}, "row 3.*empty"),
        ("t,work\n1,2\n2,-3\n", {}, "row 3.*negative"),
        ("t,work\n1,2\n2,inf\n", {}, "row 3.*infinite"),
        ("t,work\n1,2\n2,1,234\n3,4\n", {}, "row 3 has 3 fields"),
        ("t,work,more\n1,200,1\n2,300,1\n3,4", {}, "row 4 has 2 fields"),
        ('t,work,note\n1,2,"a\n2,3,b\n3,4,c\n', {}, "row 2 opens a quote"),
        ('t,work,note\n1,2,"a\nb"\n2,x,c\n', {}, "row 4.*'x'"),
        ('{"t": 1, "work": 2}\n{"t": 2}\n', {}, "row 2.*empty"),
        ('{"t": 1, "work": 2}\n{"t": 2,\n', {}, "row 2 is not valid JSON"),
        ('{"t": 1, "work": 2}\n{"t": 2, "work": true}\n', {}, "row 2.*not a number"),
        (workbook(A=SHEET, B=SHEET), {}, "'A', 'B'.*sheet=.*--sheet"),
        (workbook(A=[*SHEET, [START, "g", "#N/A"]]), {}, "row 8"),
        ("", {}, "empty"),
        ("t,work\n", {}, "no rows"),
        ("t\n1\n2\n", {}, "one column"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cannot be read"),
        (FORMS["parquet"][:-20], {}, "cannot be read"),
        (bytes(range(256)), {}, "not a table"),
        (FORMS["code page"], {"encoding": "utf-8"}, "encoding="),
        (CLEAN, {"encoding": "klingon"}, "encoding='klingon'"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "timezone='Mars/Olympus'"),
        (CLEAN, {"time_unit": "weeks"}, "time_unit='weeks'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(content, options, message):
    with pytest.raises(TraceError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_missing_file_and_missing_package(tmp_path, monkeypatch):
    with pytest.raises(TraceError, match=r"nowhere\.csv"):
        read_trace(tmp_path / "nowhere.csv")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(TraceError, match=r"pip install 'levelcross\[files\]'"):
        read(FORMS["xlsx"])


@pytest.mark.parametrize("block", [37, 1000])
def test_later_blocks_keep_row_numbers_and_can_settle_the_reading(monkeypatch, block):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", block)
    rows = [
        f"0{1 + n // 200}/01/2024;1,234;{'x' if n % 50 else chr(34) + 'a' + chr(10) + 'b' + chr(34)}"
        for n in range(600)
    ]
    text = "t;work;note\n" + "\n".join(rows) + "\n13/01/2024;1.000,5;x\n"
    trace = read(text)
    assert trace.times[[0, 200, 599, 600]].tolist() == [0, 86_400, 2 * 86_400, 12 * 86_400]
    assert trace.work.tolist() == [1.234] * 600 + [1000.5]
    with pytest.raises(TraceError, match=f"row {text.count(chr(10)) + 1},"):
        read(text + "14/01/2024;?;x\n")


@given(st.text('0123456789,;.\t\n\r"-/: #{}tw', max_size=60))
@settings(max_examples=300, deadline=None, derandomize=True)
def test_any_text_gives_a_trace_or_a_reasoned_error(text):
    try:
        assert np.isfinite(read(text).work).all()
    except TraceError as error:
        assert error.__cause__ is None


def test_trace_sorts_stably_and_copies():
    times, work = np.array([2.0, 1, 2, 1]), np.array([1.0, 2, 3, 4])
    trace = Trace(times, work)
    times[:] = work[:] = 0
    assert (trace.times.tolist(), trace.work.tolist()) == ([1, 1, 2, 2], [2, 4, 1, 3])
    assert trace.order.tolist() == [1, 3, 0, 2]
    assert (len(trace), trace.arrival_rate, trace.mean_work, trace.load(15)) == (4, 3, 2.5, 0.5)
    assert trace[2:].work.tolist() == [1, 3]
    with pytest.raises(ValueError, match="read-only"):
        trace.work[0] = 1


@pytest.mark.parametrize("times", [MOMENTS, np.array(MOMENTS, "datetime64[s]"), map(str, MOMENTS), FRAME.iloc[:, 0]])
def test_trace_takes_dates(times):
    assert_clean(Trace(times, WORK))


@pytest.mark.parametrize(
    ("times", "work", "message"),
    [
        ([], [], "empty"),
        ([1, 2], [1], "2 values.*1"),
        ([[1, 2]], [1, 2], "flat"),
        (5, 1, "flat"),
        ([1, np.nan], [1, np.nan], "row 1"),
        ([1, 2], [1, -1], "row 1.*negative"),
        ([1, 2], [1, None], "row 1"),
        ([START, pd.NaT], 1, "row 1"),
        ([1, 2], [1, 2j], "not a number"),
    ],
)
def test_trace_refuses(times, work, message):
    with pytest.raises(TraceError, match=message):
        Trace(times, work)


@pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the public data")
def test_public_data_reads_as_with_pandas():
    path = Path(os.environ["LEVELCROSS_DATA"]) / "azure-llm-code.csv"
    trace, frame = read_trace(path, work="generated tokens"), pd.read_csv(path, parse_dates=["TIMESTAMP"])
    assert trace.work.tolist() == frame["GeneratedTokens"].tolist()
    np.testing.assert_allclose(trace.times, (frame["TIMESTAMP"] - frame["TIMESTAMP"][0]).dt.total_seconds(), rtol=1e-15)
