from mock_instruments.instrument_switches import CHOICES, FAULTS
from mock_instruments.instrument_switches import InstrumentSwitches as BioLogicSwitches

__all__ = ["CHOICES", "FAULTS", "BioLogicSwitches"]
