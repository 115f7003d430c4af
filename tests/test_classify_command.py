"""`jaxpop classify`, on tables as people save them."""

import csv
import time

import pytest

from jaxpop.cli import main


@pytest.fixture
def classified(tmp_path):
    def run(content, *words):
        (tmp_path / "in.csv").write_bytes(content if type(content) is bytes else content.encode())
        files = [str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv"), "--overwrite"]
        if main(["classify", "logistic", *files, *words]) == 0:
            with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
                return list(csv.DictReader(file))
        return None

    return run


@pytest.mark.parametrize(
    "content",
    [
        "site,r\nÅs,2.5\n007,3.2\n",
        "Fits of r, 2026\r\n\r\nsite; R \r\nÅs;2,5\r\n;\r\n007;3,2\r\n".encode("cp1252"),
        "site\tr\t\nÅs\t25e-1\t\n007\t3.2\t".encode("utf-16"),
        '\ufeff"site","r"\r"Ås","2,5"\rsite,r\r007,"3,2"\r',
    ],
)
def test_each_row_is_classified_and_keeps_its_text(classified, content):
    rows = classified(content)
    assert [(row["site"], row["period"]) for row in rows] == [("Ås", "1"), ("007", "2")]
    assert float(rows[0]["mean_x"]) == pytest.approx(0.6)


def test_the_damped_period_is_a_column(classified):
    # The multiplier of the steady state is 2 − r.
    assert [row["damped_period"] for row in classified("r\n1.5\n2.5\n")] == ["NaN", "2.0"]


def test_text_never_becomes_a_formula_and_titles_never_clash(classified):
    (row,) = classified("half,kind,=note,depth\n1.6,=1+1, @x,-3.5\n", "r=2*half")
    assert (row["kind_"], row["'=note"], row["depth"]) == ("'=1+1", "'@x", "-3.5")
    assert (row["kind"], row["period"]) == ("periodic", "2")


def test_a_doubtful_decimal_mark_is_asked_for(classified, capsys):
    assert classified("r\n2,500\n") is None and "--decimal" in capsys.readouterr().err
    assert classified("r\n2,500\n", "--decimal", ",")[0]["r"] == "2.5"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rate\n2\n", "no column"),
        ("title\nr,x\n2,0.1\n\n,0.2\n", "line 5: r is empty"),
        ("r;x\n2.5;0,1\n", "line 2: x is '0,1'"),
        ("r,R\n1,2\n", "two columns for r"),
        ("r,x\n", "no rows"),
        ("r,x\n2,5,0,1\n", "Put quotes"),
        ('r,note\n2,"two\nlines"\n3,"open\n4,\n', "line 4: a quote is never closed"),
    ],
)
def test_a_bad_table_is_refused_by_its_place(classified, capsys, content, message):
    assert classified(content) is None
    assert message in capsys.readouterr().err


def test_any_number_of_equal_titles_are_told_apart(classified):
    (row,) = classified(f"r{',note' * 3000}\n2.5,{','.join(map(str, range(3000)))}\n")
    notes = {title: cell for title, cell in row.items() if title.startswith("note")}
    assert list(notes.values()) == list(map(str, range(3000)))
    assert list(notes)[:3] == ["note", "note_", "note__"] and max(map(len, notes)) < 20


def test_long_cells_take_no_time_to_judge(classified, capsys):
    digits = "1" * 100_000  # In quadratic time, each of these would take minutes.
    classified("r\n2.5\n")
    began = time.process_time()
    assert classified(f"r\n{digits}x\n") is None and "line 2: r is" in capsys.readouterr().err
    assert classified(f"r,note\n2.5,-{digits}x\n")[0]["note"] == f"'-{digits}x"
    assert time.process_time() - began < 20
