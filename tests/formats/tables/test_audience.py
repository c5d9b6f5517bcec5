import zipfile
from random import Random

import openpyxl
import pytest

from layercast import InputError
from layercast.cli import main
from layercast.formats import text
from layercast.formats.tables.audience import read_rates


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "rates.csv").write_bytes(text.encode(encoding))
    return read_rates(tmp_path / "rates.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n20\n3.25\n",
        "1.5 20 3.25",
        "1.5, 20, 3.25",
        "1,5\r\n20\r\n3,25\r\n",
        "rate\n1,5\n20\n3,25",
        "host,Rate\na,1.5\nb,20\nc,3.25",
        "id,rate\n1,1.5\n2,20\n3,3.25",
        'host,speed\na,"1,5"\nb,20\nc,"3,25"',
        "sep=;\nHost;Rate (Mbit/s)\nKöln;1,5\nb;20\nc;3,25\n",
        "Audience of 2026;;\n;;\nid;rate;note\n1;1,5;x\n\n2;20;\n3;3,25;y\nTotal;24,75;",
        "host\tspeed\na\t1.5 Mb/s\nb\t20 Mbps\nc\t3.25 Mbit/s",
        "host  speed\na     1.5\nb     20\nc     3.25",
        '"isp","speed"\n"1","a",1.5\n"2","b",NA\n"3","c",20\n"4","d",#NULL!\n"5","e",3.25',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).rates == [1.5, 20, 3.25]


def test_full_width_digits(tmp_path):
    assert read(tmp_path, "rate\n１．５\n２０").rates == [1.5, 20]


def test_mixed_units_become_bits_per_second(tmp_path):
    table = read(tmp_path, "500k\n2 Mb/s\n")
    assert (table.rates, table.unit) == ([5e5, 2e6], "b/s")


def test_thousands_weights_and_tolerances(tmp_path):
    table = read(tmp_path, 'rate,weight,loss_tolerance\n"1,500.5",2,10%\n"2,000",1,0')
    assert (table.rates, table.weights, table.tolerances) == ([1500.5, 2000], [2, 1], [0.1, 0])


def test_skipped_rows_are_counted_by_reason(tmp_path):
    table = read(tmp_path, "host,rate\na,1\nb,\nc,NA\nd,0\ne,2")
    assert table.skipped == {"an empty cell": 1, "not a number (NA)": 1, "a rate of 0": 1}


def test_a_column_is_chosen_by_title_or_number(tmp_path):
    text = "up,Down speed\n1,10\n2,20"
    assert (
        read(tmp_path, text, column="down_speed").rates
        == read(tmp_path, text, column="2").rates
        == [10, 20]
    )


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("rate\n1\n-2", "rates.csv:3: -2 is negative"),
        ("1\ninf\n3", "rates.csv:2: inf is infinite"),
        ("1\n2\n3x\n4", "rates.csv:3: '3x' is not a rate"),
        ("up,down\n1,10\n2,20", "--column:\n  up\n  down"),
        ("1,500\n2,250", "rates.csv:1: 1,500 may have decimals or thousands"),
        (
            "1,800\n2,1500\n3,600\n4,2000",
            "rates.csv:1: 1,800 may have a decimal comma .* or be two",
        ),
        ("id,speed\n1,8 Mbaud\n2,4 Mbaud", "rates.csv:2: '8 Mbaud' is not a rate"),
        ("id,speed\n7,fast\n2,slow", "only the column 'id' holds numbers"),
        ("Kunde,Tarif\n1,fast\n2,slow\n3,slow", "only the column 'Kunde' holds numbers"),
        ("Kunde,Tarif\n4,8 Mo/s\n2,4 Mo/s", "--column:\n  Kunde\n  Tarif"),
        ('host,rate\n"a\nb",1\nc,-1', "rates.csv:4: -1 is negative"),
        ("nothing here", "holds no rates"),
    ],
)
def test_what_cannot_be_read_safely_is_an_error(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, text)


def test_lines_that_may_be_two_columns_are_read_as_the_user_says(tmp_path):
    lines = "1,800\n2,1500\n3,600\n4,2000"
    assert read(tmp_path, lines, column="2").rates == [800, 1500, 600, 2000]
    assert read(tmp_path, lines, decimal=",").rates == [1.8, 2.15, 3.6, 4.2]
    assert read(tmp_path, "1,500\n2,250", decimal=".").rates == [1500, 2250]
    assert read(tmp_path, "1,05\n2,5").rates == [1.05, 2.5]


def test_binary_units_are_read_and_ids_are_not(tmp_path):
    table = read(tmp_path, "id,speed\n1,8 Mibit/s\n2,512 KiB/s")
    assert (table.column, table.rates) == ("speed", [8 * 2**20, 4 * 2**20])


@pytest.mark.parametrize("unit", ["", " Mb/s", "M"])
@pytest.mark.parametrize("mark", ".,")
def test_a_long_column_with_some_odd_cells_reads_back(tmp_path, mark, unit):
    random = Random(1)
    rates = [round(random.uniform(0.1, 3000), 2) for _ in range(500)]
    spellings = ["{}"] * 9 + ["{:.6e}", "+{}", "{:_}", "  {}"]
    cells = [random.choice(spellings).format(rate).replace(".", mark) + unit for rate in rates]
    cells.insert(250, "n/a")
    table = read(tmp_path, "host;rate\n" + "".join(f"h;{cell}\n" for cell in cells))
    assert (table.rates, table.unit, table.skipped.total()) == (rates, unit.strip(), 1)


def test_a_workbook_is_read_by_its_values_and_asks_for_the_sheet(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "rates.xlsx"
    for row in (
        ["Audience"],
        [],
        ["id", "Speed (Mb/s)"],
        [1, 1.234],
        [2, "20"],
        [3],
        ["Total", 21],
    ):
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    table = read_rates(path)
    assert (table.rates, table.unit, table.column) == ([1.234, 20], "Mb/s", "Speed (Mb/s)")
    book.create_sheet("2027").append([5])
    book.save(path)
    with pytest.raises(InputError, match="--sheet:\n  Sheet\n  2027"):
        read_rates(path)
    assert read_rates(path, sheet="2027").rates == [5]
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(tmp_path / "entity.xlsx", "w") as other:
        for name in whole.namelist():
            doctype = b'<!DOCTYPE a [<!ENTITY e "1">]>' * ("worksheets/" in name)
            other.writestr(name, doctype + whole.read(name))
    with pytest.raises(InputError, match=r"a damaged workbook .*Entities"):
        read_rates(tmp_path / "entity.xlsx")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="larger than the limit"):
        read_rates(path)


def test_the_mean_fairness_is_weighted(tmp_path, capsys):
    (tmp_path / "rates.csv").write_text("rate,weight\n1,10\n2,30")
    assert main(["partition", str(tmp_path / "rates.csv"), "--layers", "1"]) == 0
    printed = capsys.readouterr()
    assert ["1", "(chosen)", "25", "0.625"] in [line.split() for line in printed.out.splitlines()]
    assert "from column 'rate', weights from 'weight'" in printed.err
