"""Pure maths: heat, thermal model, impedance model, filters and fits. SI units, °C."""
