"""Drivers from a shell, and records as people save them."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.cli.record_file import read_record

MONTHS = pd.date_range("2001-01-15", periods=24, freq=pd.DateOffset(months=1))


def written(tmp_path, text):
    (path := tmp_path / "record.csv").write_text(text, encoding="utf-8")
    return path


def test_a_record_takes_the_place_of_a_parameter(tmp_path, capsys):
    path = written(tmp_path, "Lake Erken\n\nYear;Growth rate\n1990;1,5\n1991;0,5\n")
    assert (
        main(["orbit", "ricker", "--record", f"r={path}:growth rate", "--steps", "3", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["r"] == [1.5, 0.5, 1.5]
    x = np.array(found["x"])
    np.testing.assert_allclose(x[1:], (x * np.exp(found["r"] * (1 - x)))[:-1])


def test_a_scan_and_a_risk_under_noise_are_those_of_python(tmp_path):
    words = [
        "ricker",
        "--noise",
        "z=correlation=0.5",
        "r=r0+0.3*z",
        "r0=1:3:3",
        "--seed",
        "7",
        "-q",
    ]
    model = jp.chain(jp.models.ricker(), drivers={"z": jp.Noise(correlation=0.5)})
    given = {"axes": {"r0": [1, 2, 3]}, "params": {"r": lambda p: p.r0 + 0.3 * p.z}, "seed": 7}
    assert main(["scan", *words, "-o", str(tmp_path / "s.zarr")]) == 0
    np.testing.assert_array_equal(jp.load(tmp_path / "s.zarr").sd_x, jp.scan(model, **given).sd_x)
    for name in ("r.csv", "r.nc"):
        assert main(["risk", *words, "--below", "x=0.05", "-o", str(tmp_path / name)]) == 0
    expected = jp.risk(model, below={"x": 0.05}, **given).probability
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "r.csv").probability, expected)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%Y", "%Y%m%d"]
)
def test_dates_are_read_as_they_are_spelt(tmp_path, form):
    lines = (f"{day.strftime(form)},{k}" for k, day in enumerate(MONTHS))
    record = read_record(written(tmp_path, "Date,T\n" + "\n".join(lines)), "T", None, None)
    np.testing.assert_array_equal(record.times, jp.Record(pd.Series(range(24), MONTHS)).times)


def test_a_year_and_a_month_make_a_date(tmp_path):
    lines = (f"{day.year},{day.strftime('%b')},{k}" for k, day in enumerate(MONTHS))
    record = read_record(written(tmp_path, "year,month,T\n" + "\n".join(lines)), "T", None, None)
    np.testing.assert_allclose(record.times % 1, np.arange(24) % 12 / 12, atol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r\n1\n2\n\n3\n", "line 4: r is empty"),
        ("year,r\n1990,1\n1991,NA\n", "line 3: r is 'NA'"),
        ("year,r\n1990,1\n1991,2\n1993,1\n", "gap before line 4"),
        ("year,r\n1991,1\n1990,2\n", "line 3 of .* has an earlier time than line 2"),
        ("year,r\n1990,1\n1990,2\n", "line 3 of .* has the same time as line 2"),
        ("time,r\n0,1\n0.25,2\n0.5,1\n", "covers 0.75 years .* up to line 4"),
        (
            "date,r\n01/02/2001,1\n01/08/2001,2\n",
            "line 2: 01/02/2001 may have the day or the month",
        ),
        ("date,r\n2001-02-01,1\nsummer,2\n", "line 3: date is 'summer'"),
        ("date,r\n43876,1\n43905,2\n", "line 2: date is 43876, which may be a spreadsheet's"),
        ("year,rate\n1990,1\n", "no column of .* is named 'r'"),
    ],
)
def test_a_bad_record_is_refused_by_its_line(tmp_path, capsys, text, message):
    assert main(["orbit", "ricker", "--record", f"r={written(tmp_path, text)}"]) == 2
    assert pd.Series([capsys.readouterr().err]).str.contains(message).item()
