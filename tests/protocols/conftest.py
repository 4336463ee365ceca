import pytest

from mock_instruments.physics import Cell


@pytest.fixture
def carried(monkeypatch):
    """The simulated cell's (seconds, current, voltage) for every stretch, however brief."""
    stretches, carry = [], Cell.carry

    def noting(cell, current, seconds):
        stretches.append((seconds, current, cell.voltage(current)))
        carry(cell, current, seconds)

    monkeypatch.setattr(Cell, "carry", noting)
    return stretches
