"""Biometrics DataLOG and DataLITE text: a line of prose for each channel, and then the rows."""

import re

from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.table import Head
from emgd_drivers.files.units import loose_number
from emgd_drivers.files.vendors.columns import Column, read_columns

CHANNEL = r"Channel \w+: *'(.*)'\W+(\d+) values"
RATE = re.compile(r"(\d+(?:[.,]\d+)?) samples per sec")


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    if (start := head.find(CHANNEL)) is None:
        return None
    first = head.first_row(start)
    lines = [head.text(index) for index in range(start, first)]
    # Slower channels are filled up to the rate of the rows, which only their lines state.
    rate_hz = max((loose_number(rate) for line in lines for rate in RATE.findall(line)), default=None)
    columns: list[Column] = []
    for line in lines:
        unit = match[1].strip(" .") if (match := re.search(r"engineering units: *([^,;\t\"]*)", line)) else ""
        if named := re.match(CHANNEL, line):
            columns.append(Column(len(columns), named[1], unit, rate_hz, promised=int(named[2])))
        elif line.lower().startswith("digital"):
            columns.append(Column(len(columns), "Digitals", "", rate_hz, "trigger"))
    return read_columns("Biometrics text", head.table(first, len(columns), ragged=True), columns)
