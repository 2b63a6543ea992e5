"""Logs in the forms of particular trades, times that must not be guessed, and what a trace remembers."""

import csv
import gzip
import io
import json
import os
import pickle
import subprocess
import sys
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from levelcross import TraceError
from levelcross.traces import Trace, TraceWarning, read_trace
from levelcross.traces.reading import size_caps

pytestmark = pytest.mark.filterwarnings("error::levelcross.traces.TraceWarning")
FILES = Path(__file__).parent / "files"
ACCESS = '192.0.2.1 - - [17/May/2015:10:05:0{} +0000] "GET /a HTTP/1.1" 200 {}\n'
RDB = "# USGS\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"


def read(content, **options):
    return read_trace(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


@pytest.mark.parametrize(
    ("name", "options", "jobs", "duration", "work"),
    [
        ("calls-iso.csv", {"work": "ser_time"}, 4, 176_833, 303),
        ("calls-yymmdd.tsv", {"work": "ser_time", "time_format": "%y%m%d"}, 4, 176_833, 303),
        ("serial-days.csv", {"time_unit": "d"}, 3, 75_395, 2019),
        ("time-index.parquet", {"work": "work"}, 4, 30, 10),
        ("combined-browsers.log", {}, 4, 100, 7494),
        ("common-dash.log", {}, 3, 44, 2291),
        ("jobs.swf", {}, 4, 6269, 7171),
        ("flow.rdb", {}, 3, 172_800, 313),
        ("flow-gap.rdb", {"missing": "skip"}, 2, 172_800, 209),
        ("flow-gap.rdb", {"missing": "zero"}, 3, 172_800, 209),
        ("times-only.csv", {"work_each": 1}, 3, 7, 3),
        ("two-sizes.csv", {"work": {"prompt": 0.1, "output": 1}}, 3, 9, 140),
    ],
)
def test_sample_files(name, options, jobs, duration, work):
    trace = read_trace(FILES / name, **options)
    assert (len(trace), trace.duration, trace.work.sum()) == pytest.approx((jobs, duration, work), rel=1e-9, abs=0)


CLOCKS = "".join(f"{9 + minute // 60}{minute % 60:02},1\n" for minute in range(30, 90))


@pytest.mark.parametrize(
    ("content", "options", "question", "answer", "duration"),
    [
        ("time,work\n095958,1\n100100,3", {}, "times of day.*'%H%M%S'", {"time_format": "%H%M%S"}, 62),
        ("time,work\n" + CLOCKS, {}, "times of day.*'%H%M'", {"time_format": "%H%M"}, 59 * 60),
        ("date,work\n2023.12,1\n2024.01,2", {}, "may be dates", {"time_format": "%Y.%m"}, 31 * 86_400),
        ("date,work\n20240131.0,1\n20240201.0,2", {}, "'%Y%m%d'", {"time_format": "%Y%m%d"}, 86_400),
        ("date,work\n24.01.13,1\n24.01.14,2", {}, "year comes first", {"time_format": "%y.%m.%d"}, 86_400),
        ("t,work\n11:00 AM,1\n01:00 PM,2", {"time_format": "%H:%M %p"}, "%I", {"time_format": "%I:%M %p"}, 7200),
        ("date,work\n31-Dec-68,1\n01-Jan-69,2", {}, "four digits", None, None),
        ("date,work\n681231,1\n690101,2", {"time_format": "%y%m%d"}, "four digits", None, None),
        ("2024-01-01 11:59:00 AM 1\n2024-01-01 01:01:00 PM 2", {}, "AM or PM", None, None),
    ],
)
def test_times_that_would_be_misread_get_a_question(content, options, question, answer, duration):
    with pytest.raises(TraceError, match=question):
        read(content, **options)
    if answer:
        assert read(content, **answer).duration == duration


@pytest.mark.parametrize(
    ("content", "options", "remark"),
    [
        ("time,tz,work\n2024-11-03 01:30,EDT,1\n2024-11-03 01:10,EST,2", {}, "zones in column 'tz'"),
        ("date,time,work\n2024-01-01,500,1\n2024-01-01,600,1\n2024-01-02,100,2", {"time": "time"}, "start again"),
        ("time,duration\n0,01:30\n1,02:45", {}, "hours and minutes"),
    ],
)
def test_what_may_have_been_misread_gets_a_warning(content, options, remark):
    with pytest.warns(TraceWarning, match=remark):
        read(content, **options)


def test_minutes_and_seconds_by_a_weight():
    assert read("time,duration\n0,01:30\n1,02:45", work={"duration": 1 / 60}).work.tolist() == [90, 165]


def test_a_request_with_bare_quotes():
    assert read(ACCESS.format(1, 5) + ACCESS.format(2, 7).replace("/a", '/"a.gif"')).work.tolist() == [5, 7]


@pytest.mark.parametrize(
    ("name", "options", "question"),
    [
        ("calls-yymmdd.tsv", {"work": "ser_time"}, "'990130'.*time_format="),
        ("serial-days.csv", {}, "time_unit='d'"),
        ("flow-gap.rdb", {}, "row 4.*missing="),
        ("times-only.csv", {}, "work_each="),
    ],
)
def test_sample_files_that_need_an_option(name, options, question):
    with pytest.raises(TraceError, match=question):
        read_trace(FILES / name, **options)


@pytest.mark.parametrize(
    ("content", "question", "answer", "duration"),
    [
        ("t,work\n990130,1\n990202,1\n", "time_format='%y%m%d'", {"time_format": "%y%m%d"}, 3 * 86_400),
        ("date,work\n50130,1\n50202,1\n", "'%y%m%d'", {"time_format": "%y%m%d"}, 3 * 86_400),
        ("t,work\n2024013123,1\n2024020101,1\n", "'%Y%m%d%H'", {"time_format": "%Y%m%d%H"}, 7200),
        ("t,work\n990130,1\n990202,1\n", "time_unit='s'", {"time_unit": "s"}, 72),
        ("x,work\n45000,1\n45002,1\n", "time_unit='d'", {"time_unit": "d"}, 2 * 86_400),
        ("date,work\n16800,1\n16802,1\n", "time_unit='d'", {"time_unit": "d"}, 2 * 86_400),
        ("date,time,work\n45000,9:00,1\n45001,9:30,1\n", "time_unit='d'", {"time_unit": "d"}, 88_200),
        ("date,a,b,work\n2024-01-01,9:00,9:10,1\n2024-01-01,9:30,9:50,1\n", "'a', 'b'.*time=", {"time": "a"}, 1800),
        ("date,peak,work\n2024-01-01,9:00,1\n2024-01-02,9:30,1\n", "'peak'.*time=", {"time": "peak"}, 88_200),
        (
            "date,hour,work\n2024-01-01,9,1\n2024-01-01,11,2\n",
            "'hour'.*time_format=",
            {"time": "hour", "time_format": "%H"},
            7200,
        ),
        (
            "date,time,work\n2024-01-01,930,1\n2024-01-01,1415,2\n2024-01-02,5,2\n",
            "'time'.*time_format=",
            {"time": "time", "time_format": "%H%M"},
            52_500,
        ),
    ],
)
def test_a_time_that_is_not_plain_gets_a_question_whose_answer_works(content, question, answer, duration):
    with pytest.raises(TraceError, match=question):
        read(content)
    assert read(content, **answer).duration == duration


@pytest.mark.parametrize(
    ("content", "duration"),
    [
        ("date,time,work\n2024-01-01 00:00:00,9:00,1\n2024-01-02 00:00:00,9:30,1\n", 88_200),
        ("date,in,work\n20240101,9:00,1\n20240101,9:10,1\n20240102,9:30,1\n", 88_200),
        ("date,hold time,work\n2024-01-01,0:09,1\n2024-01-02,0:30,1\n", 86_400),
        ("date,call\n2024-01-01,0:01:00\n2024-01-02,0:02:00\n", 86_400),
        ("time_s,work\n45000,1\n45002,1\n", 2),
        ("t,work\n100000,1\n250077,1\n", 150_077),
    ],
)
def test_times_that_are_plain(content, duration):
    assert read(content).duration == duration


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(0, 30, 10, name="t"),
        pd.date_range("2024-01-01", periods=3, freq="10s"),
        pd.to_timedelta([0, 10, 20], "s"),
    ],
)
def test_a_parquet_index_holds_the_times(index):
    content = pd.DataFrame({"bytes": [1, 2, 3], "work": [5, 1, 4]}, index=index).to_parquet()
    assert read(content).times.tolist() == [0, 10, 20]


def test_an_unnamed_index_that_may_be_the_times_gets_a_question():
    content = pd.DataFrame({"bytes": [1, 2, 3], "work": [5, 1, 4]}, index=[0.5, 1.25, 7.0]).to_parquet()
    with pytest.raises(TraceError, match="'bytes', 'index'"):
        read(content)
    assert read(content, time="index").duration == 6.5


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,work\n2024-01-01,1\n2024-01-02,1\n", {"time_unit": "ms"}),
        ("t,work\n2024-01-01,1\n2024-01-02,1\n", {"dayfirst": True}),
        ("t,work\n0,1\n86400,1\n", {"timezone": "Asia/Tokyo"}),
        ("t,work\n0,1\n86400,1\n", {"sheet": 2}),
        ("date,at,work\n2024-01-01,9:00,1\n2024-01-02,9:30,1\n", {"time": "date"}),
    ],
)
def test_an_option_that_cannot_apply_warns(content, options):
    with pytest.warns(TraceWarning, match=f"{next(iter(options))}=") as caught:
        assert read(content, **options).duration == 86_400
    assert caught[0].filename == __file__


def test_access_logs_with_further_fields():
    lines = "example.org:80 " + ACCESS.format(1, '10 "-" "a \\"b\\"" 0.25') + ACCESS.format(5, '- "-" "cut sh 0.5')
    assert read(lines).work.tolist() == [10, 0]
    assert read(lines, work="last").work.tolist() == [0.25, 0.5]
    with pytest.raises(TraceError, match=r"row 3.*not a line of an access log"):
        read(lines + "rubbish\n")


def test_unknown_run_times_in_the_standard_workload_format():
    content = (FILES / "jobs.swf").read_text().replace("3726", "-1")
    with pytest.raises(TraceError, match=r"row 6, column 'run_time'.*missing="):
        read(content)
    trace = read(content, missing="skip")
    assert (trace.work.tolist(), trace.order.tolist(), trace.source.skipped) == ([1451, 1067, 927], [0, 2, 3], 1)


def test_gauge_readings_across_a_change_of_the_clocks():
    rows = ["01:45\tEDT\t5\tP", "01:00\tEST\tIce\tP", "01:15\tEST\t7\tP"]
    content = RDB + "".join(f"USGS\t01\t2020-11-01 {row}\n" for row in rows)
    trace = read(content, missing="zero")
    assert (trace.times.tolist(), trace.work.tolist(), trace.source.zeroed) == ([0, 900, 1800], [5, 0, 7], 1)
    assert trace.source.start == datetime(2020, 11, 1, 5, 45, tzinfo=UTC)
    with pytest.raises(TraceError, match="one site"):
        read(content + "USGS\t02\t2020-11-01 01:45\tEDT\t5\tP\n", missing="zero")


@pytest.mark.parametrize("hole", [None, np.nan, "NA", ""])
def test_missing_work_in_one_column_of_a_sum(hole):
    frame, work = {"t": [0, 1, 2], "a": [1, hole, 3], "b": [10, 20, 30]}, {"a": 2, "b": 1}
    assert read_trace(frame, work=work, missing="skip").work.tolist() == [12, 36]
    assert read_trace(frame, work=work, missing="zero").work.tolist() == [12, 20, 36]
    with pytest.raises(TraceError, match=r"row 1, column 'a'.*missing="):
        read_trace(frame, work=work)


@pytest.mark.parametrize(
    "content",
    ["0\n1.5\n", "t\n0,0\n1,5\n", "sent at\n1 May 2024, 10:00:00\n1 May 2024, 10:00:01.5\n", "t,who\n0,a\n1.5,b\n"],
)
def test_times_alone(content):
    trace = read(content, work_each=2)
    assert (trace.times.tolist(), trace.work.tolist()) == ([0, 1.5], [2, 2])


@pytest.mark.parametrize(
    "options",
    [{"work_each": -1}, {"work_each": 1, "work": "a"}, {"work": {}}, {"work": {"a": -1}}, {"missing": "drop"}],
)
def test_bad_options_about_work(options):
    with pytest.raises(TraceError, match=f"{next(iter(options))}="):
        read("t,a\n0,1\n", **options)


def test_a_trace_remembers_what_was_read():
    path = FILES / "flow-gap.rdb"
    trace = pickle.loads(pickle.dumps(read_trace(path, missing="skip")))
    assert trace.describe(speed=0.001, servers=2) == (
        f"Read 2 jobs from {path}: times from 'datetime', work from '1_00060_00003', 1 row with missing work skipped; "
        "they span 172,800 s (2 days); the load is 0.302 at speed 0.001 on 2 servers."
    )
    assert json.loads(json.dumps(trace.source.to_dict()))["start"] == "2001-03-03T00:00:00"
    assert (trace.order.tolist(), trace[1:].source.start) == ([0, 2], datetime(2001, 3, 5))
    assert Trace([0, 1], 1).source is None


def test_reading_leaves_the_host_program_alone():
    limit, filters = csv.field_size_limit(), list(warnings.filters)
    assert read(f't,work,prompt\n0,1,"{"x" * (2 * limit)}"\n1,2,y\n').work.tolist() == [1, 2]
    assert (csv.field_size_limit(), warnings.filters) == (limit, filters)


def test_a_text_file_is_read_without_pandas():
    code = f"import sys, levelcross as lc; lc.read_trace({str(FILES / 'calls-iso.csv')!r}, work=4); print(*sys.modules)"
    assert "pandas" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_limits(monkeypatch):
    with pytest.raises(TraceError, match="line is longer than the limit"):
        read(gzip.compress(b"t,work\n" + b"1" * (size_caps.LONGEST_LINE + 1), compresslevel=1))
    with pytest.raises(TraceError, match="more than 20,000 fields"):
        read("1," * 30_000)
    content = b"t,work\n" + b"1,1\n" * 100_000
    monkeypatch.setattr(size_caps, "MOST_ROWS", 1000)
    with pytest.raises(TraceError, match=r"more than 1,000 rows.*unpack it"):
        read(gzip.compress(content))
    monkeypatch.setattr(size_caps, "_ALWAYS_UNPACKED", 1000)
    with pytest.raises(TraceError, match=r"unpacks to more than.*unpack it"):
        read(gzip.compress(content))
    assert len(read(content)) == 100_000


@pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize(
    ("name", "jobs"), [("deckers-creek.rdb", 8615), ("nasa-ipsc.swf.gz", 18_239), ("web-requests.csv", 10_000)]
)
def test_public_data_reads_as_found(name, jobs):
    assert len(read_trace(Path(os.environ["LEVELCROSS_DATA"]) / name)) == jobs


@pytest.mark.parametrize("form", ["%H", "%H%M"])
def test_a_time_of_day_under_any_name_gets_a_question(form, tmp_path):
    rng = np.random.default_rng(1)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.sort(rng.uniform(0, 5 * 86400, 300)), unit="s")
    log = pd.DataFrame({"date": times.date, "slot": times.strftime(form).astype(int), "bytes": 7})
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(TraceError, match="'slot' may place each job more exactly"):
        read_trace(tmp_path / "log.csv", work="bytes")
    log.assign(slot=rng.permutation(log["slot"])).to_csv(tmp_path / "log.csv", index=False)
    assert read_trace(tmp_path / "log.csv", work="bytes").duration == 4 * 86400
