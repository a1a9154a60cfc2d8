import pytest

from fsoharq.calibration.tables import read_li_table
from fsoharq.errors import InputError

BODY = "0,-0.001\n10.5,0.002\n20,1.5\n1200,350\n"


def check(table):
    assert table.current_a == pytest.approx([0, 0.0105, 0.02, 1.2])
    assert table.power_w == pytest.approx([-1e-6, 2e-6, 1.5e-3, 0.35])


@pytest.mark.parametrize(
    "text",
    [
        "current (mA), power (mW)\n" + BODY,
        "CURRENT (MA),POWER (mW)\n" + BODY,
        "Current (m A),Power (m W)\n-,-\n" + BODY,
        "I/mA,P/mW\n" + BODY,
        "currentMa,powerMw\n" + BODY,
        "Current in mA,Light output [milliwatts]\n" + BODY,
        "Laser 3\nTemperature,25\n\nI,L\nmA,mW\n" + BODY + "\nThreshold,12\n",
        "Strom (mA);Leistung (mW)\n" + BODY.replace(",", ";").replace(".", ","),
        "Drive current (mA) Optical power (mW)\n" + BODY.replace(",", " "),
        "n,V (V),P (µW),I (A)\n1,0,-1,0\n2,1,2,0.0105\n3,1,1500,0.02\n4,2,350000,1.2\n",
        "0, -1 uW\n10.5 mA, 2 µW\n20mA, 1.5 mW\n1.2 A, 0.35 W\n",
        "current (mA),power (mW),remark\n0,-0.001\n10.5,0.002,dim\n20,1.5\n1200,350,hot\n",
    ],
)
def test_ways_to_type_a_curve(saved, text):
    check(read_li_table(saved(text, "cp1252")))


def test_dbm(saved):
    table = read_li_table(saved("I (A),P (dBm)\n0.1,-30\n0.2,20\n"))
    assert table.power_w == pytest.approx([1e-6, 0.1])


@pytest.mark.parametrize(
    ("header", "message", "options"),
    [
        ("current,power (mW)\n", "--current-unit", {"current_unit": "mA"}),
        ("CURRENT (MA),POWER (MW)\n", "--power-unit", {"power_unit": "mW"}),
        ("current (mA),power (?W)\n", "--power-unit", {"power_unit": "mW"}),
        ("current (mA),power (a.u.)\n", "--power-unit", {"power_unit": "mW"}),
        ("", "--current-unit", {"current_unit": "mA", "power_unit": "mW"}),
        ("current (mA),out (V)\n", "--power-column", {"power_column": "out", "power_unit": "mW"}),
    ],
)
def test_a_unit_is_never_guessed(saved, header, message, options):
    with pytest.raises(InputError, match=message):
        read_li_table(saved(header + BODY))
    check(read_li_table(saved(header + BODY), **options))


def test_two_currents_need_a_choice(saved):
    path = saved("LD current (mA),P (mW),PD current (mA)\n" + BODY.replace("\n", ",0.1\n"))
    with pytest.raises(InputError, match="--current-column"):
        read_li_table(path)
    check(read_li_table(path, current_column="LD current"))


def test_an_index_is_not_taken_for_the_current(saved):
    with pytest.raises(InputError, match="no heading names the current"):
        read_li_table(saved("index,power (mW)\n" + BODY), current_unit="mA")
