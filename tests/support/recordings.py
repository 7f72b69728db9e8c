"""What `run --record` wrote, as the wfdb package reads it."""

from types import SimpleNamespace

import wfdb


def read_with_wfdb(header, **options):
    record = wfdb.read_record(header, layout="uniform", **options)
    notes = dict(comment.strip().split(": ", 1) for comment in record.metadata.comments)
    return SimpleNamespace(
        values=record.signals.values,
        labels=[signal.name for signal in record.metadata.signals],
        units=[signal.units for signal in record.metadata.signals],
        first=int(notes["first_sample"]),
    )


def records(folder, pattern="*.hea"):
    """Return (first sample, microvolts) for each record, in order."""
    found = sorted(map(read_with_wfdb, folder.glob(pattern)), key=lambda record: record.first)
    return [(record.first, record.values) for record in found]
