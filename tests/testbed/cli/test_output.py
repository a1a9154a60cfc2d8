import io

import pytest

from fsoharq.testbed.cli.output import SPELL, say_table


@pytest.mark.parametrize(
    ("page", "written"),
    [
        ("utf-8", "α ≥ ξ, Γ, γ̄, 3 µW, 4 μW, 2×, 电"),
        ("cp1252", "alpha >= xi, Gamma, gamma, 3 µW, 4 muW, 2×, Dian"),
        ("ascii", "alpha >= xi, Gamma, gamma, 3 uW, 4 muW, 2*, Dian"),
    ],
)
def test_what_a_terminal_cannot_print_is_spelt_out(page, written):
    assert "α ≥ ξ, Γ, γ̄, 3 µW, 4 μW, 2×, 电".encode(page, SPELL).decode(page) == written


def test_a_table_stays_aligned_around_spelt_letters(monkeypatch):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", SPELL))
    say_table(("name", "value"), [("α and β", "1"), ("mean", "2")], left=1)
    stream.seek(0)
    lines = stream.read().splitlines()
    assert "alpha and beta" in lines[2]
    assert lines[2].index("1") == lines[3].index("2")
