"""Reading the CSV files that Layercast writes."""

import csv


def rows_in(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))
