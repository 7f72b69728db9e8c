"""What `run --record` wrote, as the wfdb package reads it."""

import warnings


def read_with_wfdb(header, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # wfdb's own use of pandas
        import wfdb

    return wfdb.rdrecord(str(header.with_suffix("")), **options)


def records(folder, pattern="*.hea"):
    """Return (first sample, microvolts) for each record, in order."""
    found = [read_with_wfdb(header) for header in folder.glob(pattern)]
    notes = [dict(comment.split(": ", 1) for comment in record.comments) for record in found]
    pairs = [(int(note["first_sample"]), record.p_signal) for note, record in zip(notes, found, strict=True)]
    return sorted(pairs, key=lambda pair: pair[0])
