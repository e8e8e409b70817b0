"""Files as people really save them."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ruinlab as rl
from helpers import classical, value
from ruinlab._base import limits
from ruinlab.pipelines._fitting.claims import ClaimOptions, read_claims

DAYS = [dt.date(2020, 1, 3), dt.date(2020, 1, 3), dt.date(2020, 1, 25), dt.date(2020, 2, 1)]
AMOUNTS = [1234.5, 20.25, 1000000.0, 7.0]


def table(date="%Y-%m-%d", number="{}", separator=",", header=("date", "amount"), swap=None):
    numbers = [number.format(each).translate(str.maketrans(*swap) if swap else {}) for each in AMOUNTS]
    rows = [header, *zip((day.strftime(date) for day in DAYS), numbers, strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def read(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_claims(path, ClaimOptions(**options))


def assert_clean(claims):
    assert claims.sizes.amounts.tolist() == sorted(AMOUNTS)
    assert (claims.period_starts[0], np.flatnonzero(claims.arrivals.counts).tolist(), claims.arrivals.counts[0]) == (
        DAYS[0],
        [0, 22, 29],
        2,
    )


VARIANTS = {
    "clean": table(),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table(separator="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-le"),
    "code page": ("Schäden in €\n" + table(header=("Datum", "Höhe"))).encode("cp1252"),
    "old line ends": table().replace("\n", "\r"),
    "decimal commas": table("%d.%m.%Y", "{:,.2f}", ";", swap=(",.", ".,")),
    "thousands": table(number='"{:,.2f}"'),
    "spaces and currency": table(number="{:,.2f} €", separator=";", swap=(",.", "\u202f,")),
    "apostrophes": table(number="{:,.2f}", swap=(",", "'")),
    "letter case": table(header=(" Claim Date ", "AMOUNT")),
    "title and gaps": "Fire claims, 2020\nPrinted on,2021-01-01\n\n" + table().replace("\n", "\n,\n\n"),
    "stated separator": "sep=|\n" + table(separator="|"),
    "unsorted": "\n".join(np.array(table().splitlines())[[0, 3, 1, 4, 2]]),
    "other columns": "".join(
        f"{key},{line},{note},\n"
        for key, line, note in zip(["id", 1, 2, 3, 4], table().splitlines(), "nabcd", strict=True)
    ),
    **{
        spelling: table(spelling)
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%Y%m%d",
            "%d-%b-%y",
            '"%B %d, %Y"',
            "%Y/%m/%d 10:30",
            "%Y-%m-%dT08:00:00Z",
        )
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_reads_as_the_clean_file(tmp_path, name):
    assert_clean(read(tmp_path / "claims.csv", VARIANTS[name]))


def test_workbooks_and_data_frames(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Claims",), (), ("Date", "Loss"), *zip(DAYS, AMOUNTS, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "claims.xlsx")
    assert_clean(read_claims(tmp_path / "claims.xlsx", ClaimOptions()))
    book.copy_worksheet(book.active)
    book.save(tmp_path / "claims.xlsx")
    with pytest.raises(rl.InputError, match="--sheet"):
        read_claims(tmp_path / "claims.xlsx", ClaimOptions())
    assert_clean(read_claims(tmp_path / "claims.xlsx", ClaimOptions(sheet="Sheet")))
    frame = pd.DataFrame({"when": pd.to_datetime(DAYS), "paid": AMOUNTS})
    for each in (frame, frame.set_index("when")):
        assert_clean(read_claims(each, ClaimOptions()))


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        (
            'date,amount\n2020-01-01,"1,234"\n2020-01-05,"2,500"\n',
            "row 2: '1,234' is ambiguous.*--decimal",
            {"decimal": "."},
            1234,
        ),
        ("date;amount\n2020-01-01;1.234\n2020-01-05;2.500\n", "ambiguous.*--decimal", {"decimal": ","}, 1234),
        (
            "date,amount\n01/02/2020,5\n03/04/2020,6\n",
            "row 2: the date '01/02/2020' is ambiguous.*--date-order",
            {"date_order": "dmy"},
            5,
        ),
        ("date,gross,net\n2020-01-01,9,5\n2020-01-05,8,6\n", "several columns.*--amount", {"amount": "NET"}, 5),
        ("amount\n5\n6\n", "--date.*--rate", {"rate": 10}, 5),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, content, message, option, first):
    with pytest.raises(rl.InputError, match=message):
        read(tmp_path / "claims.csv", content)
    assert read(tmp_path / "claims.csv", content, **option).sizes.amounts[0] == first


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2020-03-01,0\n\n2020-03-02,-4\n2020-03-03,(5)", r"zero or negative in rows 6 \('0'\), 8 \('-4'\), 9"),
        ("2020-03-01,\n2020-03-02,n/a\n2020-03-02,inf", r"missing or not a number.* rows 6 \(''\), 7 \('n/a'\), 8"),
        ("2020-02-30,5", r"not a date in row 6"),
        ("2020-03-01,1,234.5", "row 6 has 3 cells"),
        ("Total,99", "row 6 looks like a total"),
    ],
)
def test_no_row_is_dropped_silently(tmp_path, rows, message):
    with pytest.raises(rl.InputError, match=message):
        read(tmp_path / "claims.csv", table() + rows)


def test_a_faulty_first_row_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(rl.InputError, match="row 2"):
        read(tmp_path / "claims.csv", table().replace("amount\n", "amount\nunknown,missing\n"))


def test_the_empirical_law_and_model_files_share_the_reader(tmp_path):
    (tmp_path / "claims.csv").write_bytes("Beløb\n1,5\n0,5\n".encode("cp1252"))
    text = '[model]\nkind = "cramer_lundberg"\npremium = 1.2\nrate = 1\n'
    text += 'size = { law = "empirical", path = "claims.csv", column = "beløb" }\n'
    (tmp_path / "model.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert value(tmp_path / "model.toml", u=2) == value(classical(size={"law": "empirical", "values": [0.5, 1.5]}), u=2)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "claims.csv").open("wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(rl.InputError, match="larger than the limit"):
        rl.fit(tmp_path / "claims.csv")


def test_a_long_table_is_read_in_batches_and_names_a_bad_row_far_down(tmp_path):
    from ruinlab.toolkit import TableOptions, read_table

    (path := tmp_path / "long.csv").write_text("amount\n" + "\n".join(f"{each}.5" for each in range(120_000)))
    table = read_table(path, TableOptions())
    assert np.array_equal(table.numbers("amount"), np.arange(120_000) + 0.5)
    path.write_text(path.read_text().replace("\n110000.5", "\n1.1.0"))
    with pytest.raises(rl.InputError, match=r"row 110002 \('1.1.0'\)"):
        read_table(path, TableOptions()).numbers("amount")
