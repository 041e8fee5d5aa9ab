"""Reads measured series from CSV files, as people and spreadsheets save them."""
