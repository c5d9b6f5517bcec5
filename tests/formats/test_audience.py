import pytest

from layercast import InputError
from layercast.formats.audience import read_rates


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
        ("nothing here", "holds no rates"),
    ],
)
def test_what_cannot_be_read_safely_is_an_error(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, text)
