"""Reads tables of measurements as instruments, spreadsheets and people save them."""
