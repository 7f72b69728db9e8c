"""report.html: one self-contained, printable page about a decomposition."""

from emgd.report.page import write_report

__all__ = ["write_report"]
