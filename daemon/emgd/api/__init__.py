"""The Python library: `read`, `decompose`, `load`, `study` and `Decomposer`. See docs/reference/python.md."""

from emgd.api.decomposer import Decomposer, Firing
from emgd.api.decomposing import decompose
from emgd.api.recording import Recording, read
from emgd.api.result import Result, load
from emgd.api.studies.study import Study, study
from emgd.storage.reference import Reference

__all__ = [
    "Decomposer",
    "Firing",
    "Recording",
    "Reference",
    "Result",
    "Study",
    "decompose",
    "load",
    "read",
    "study",
]
