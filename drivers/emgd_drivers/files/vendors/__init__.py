"""The layouts of amplifiers' own software. A reader returns None for a file that is not its vendor's."""

from pathlib import Path

from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.matlab_variables import Variable
from emgd_drivers.files.table import open_head
from emgd_drivers.files.vendors import biometrics, biopac, boards, delsys, labchart, labview, spike2, vicon

TEXT_READERS = (
    labview.read_text,
    labchart.read_text,
    delsys.read_text,
    biopac.read_text,
    vicon.read_text,
    biometrics.read_text,
    boards.read_opensignals,
    boards.read_openbci,
)
MATLAB_READERS = (labchart.read_matlab, labchart.read_simple_matlab, spike2.read_matlab)


def read_text(path: Path, options: ReadOptions) -> Contents | None:
    head = open_head(path)
    return next(filter(None, (read(head, options) for read in TEXT_READERS)), None)


def read_matlab(variables: dict[str, Variable], options: ReadOptions) -> Contents | None:
    return next(filter(None, (read(variables, options) for read in MATLAB_READERS)), None)
