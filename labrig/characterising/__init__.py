"""`labrig characterise`: from a data sheet and a surface thermocouple to a whole cell file."""
