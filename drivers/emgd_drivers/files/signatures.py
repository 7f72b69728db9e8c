"""Known programs' files, which must not be taken for plain text or raw samples."""

import re
from pathlib import Path

from emgd_drivers.files.refusals import RefusalError

# Those that emgd reads under another extension, by their first bytes.
READ = {
    ".smr": rb"..\(C\) CED",
    ".edf": rb"0 {7}[ -\xff]{160}\d\d\D\d\d\D",
    ".bdf": rb"\xffBIOSEMI",
    ".wav": rb"(RIF[FX]|RF64)....WAVE",
    ".flac": rb"fLaC",
    ".mat": rb"MATLAB \d\.\d MAT",
    ".npy": rb"\x93NUMPY",
    ".xdf": rb"XDF:",
    ".rhd": rb"\x02\x27\x91\xc6",
    ".rhs": rb"\xac\x27\x91\xd6",
    ".continuous": rb"header\.format = 'Open Ephys",
}
UNMARKED = (".acq", ".c3d", ".otb+", ".otb4")
# The others, by their extension or their first bytes without the zeros of UTF-16.
FOREIGN = {
    "a Natus text export": rb".{0,200}; *(Viking|Synergy|.{0,40}Natus).*\n\[\d"
    rb"|.*\n(LongTrace|Sweep|Averaged) +Data ?\(",
    "Spike2's text, one channel after another": rb'\W*INFORMATION\W.*\n"?SUMMARY\W',
    "a 64-bit Spike2 file": rb"\.smrx$",
    "a LabChart document": rb"\.adicht$",
    "a LabChart binary export": rb"CFWB",
    "a Delsys file": rb"\.hpf$",
    "a LabVIEW TDMS file": rb"TDSm",
    "a Blackrock file": rb"NEURAL(CD|SG|EV)|BRSMPGRP",
    "a Neuralynx file": rb"#{8} Neuralynx",
    "an Axon file": rb"ABF[ 2]",
    "a Plexon file": rb"PLEX",
    "a TMSi file": rb"POLY SAMPLE FILE",
    "an HDF5 file": rb"\x89HDF",
}


def check_signature(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(1 << 14)
    suffix, text = path.suffix.lower(), head.replace(b"\0", b"")
    marked = (extension for extension, mark in READ.items() if re.match(mark, head, re.DOTALL))
    if owner := next(marked, suffix if suffix in UNMARKED else None):
        raise RefusalError(
            f"is a {owner} file, and not plain samples. Give it that extension, and leave out --raw."
        )
    for name, mark in FOREIGN.items():
        if re.match(mark, text, re.DOTALL) or re.match(mark, suffix.encode(errors="replace")):
            raise RefusalError(
                f"is {name}, which emgd cannot read. Export it from that program as EDF, WAV, MATLAB data, "
                "or text with one sample a row."
            )
