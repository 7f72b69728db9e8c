"""OT Bioelettronica's .otb+ and .otb4: tar archives of samples, and of XML that describes them.

The layouts and scales are those of the maker's MATLAB readers (github.com/OTBioelettronica/OTB-Matlab).
"""

import re
import tarfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from operator import add
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from emgd_drivers.files.contents import Channel, Contents, ReadOptions, counted_channel, view
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import RefusalError, check_channel_count, size_warnings
from emgd_drivers.files.timeline import side_by_side
from emgd_drivers.files.units import loose_number

TYPES = {2: "<i2", 3: INT24.str, 4: "<i4", 8: "<f8"}  # by their bytes
STATUS = re.compile(r"control|quaternion|buffer|\bramp\b", re.IGNORECASE)
AUXILIARY = re.compile(r"\baux|direct connection|load ?cell", re.IGNORECASE)
PROCESSED = {"acquired": "force", "decomposition": "decomposition"}  # kinds, by a word of the label
# Millivolts a count in an .otb+, by the adapter or else by the device.
MILLIVOLTS = {
    "direct connection": 0.1526,
    "direct connection to syncstation input": 0.1526,
    "adapterloadcell": 0.00037217,
}
MILLIVOLTS |= {"quattrocento": 0.00050863, "quattro": 0.00050863, "due": 0.00038147}
MILLIVOLTS |= {"due+": 0.00024928, "quattro+": 0.00024928}
OTHER_MILLIVOLTS = 0.0002861


class _Stream(NamedTuple):
    """One member of the archive."""

    name: str
    sample_bytes: int
    width: int
    channels: dict[int, Channel]  # by their column


def read(path: Path, options: ReadOptions) -> Contents:
    members: dict[str, tarfile.TarInfo] = {}
    texts: dict[str, Element] = {}
    with tarfile.open(path, "r:") as archive, suppress(tarfile.ReadError):  # cut short, which is told below
        for member in filter(tarfile.TarInfo.isfile, archive):
            members[name := Path(member.name).name] = member
            if name.endswith((".xml", ".pro")) and (file := archive.extractfile(member)):
                with suppress(ElementTree.ParseError):  # not all are of use
                    texts[name] = ElementTree.fromstring(file.read(1 << 24))
    found = _otb4(texts) or _otb_plus(texts, sorted(members))
    signals = [one for one in found if any(not c.kind for stream in one for c in stream.channels.values())]
    if not signals:
        raise ValueError("it describes no EMG")
    if options.stream or len(signals) > 1:
        if options.stream not in [str(at + 1) for at in range(len(signals))]:
            raise RefusalError(f"holds {len(signals)} acquisitions. Give --stream with one's number.")
        found = [signals[int(options.stream or 1) - 1]]

    def part(stream: _Stream) -> Contents:
        check_channel_count(stream.width)
        member, columns = members[stream.name], list(stream.channels)
        promised, spare = divmod(member.size, stream.width * stream.sample_bytes)
        if spare or not all(0 <= column < stream.width for column in columns):
            raise RefusalError(f"lists channels that do not fit the size of {stream.name}. Export it again.")
        frames = Frames(path, member.offset_data, TYPES[stream.sample_bytes], [1] * stream.width)
        held = min(promised, frames.count)
        channels = tuple(replace(channel, length=held) for channel in stream.channels.values())
        return Contents("", channels, view(frames.fetch, columns), size_warnings(path, held, promised))

    contents = side_by_side("OT Bioelettronica", [part(stream) for one in found for stream in one])
    # The force in percent of the maximum says more than the load cell's volts.
    if any(channel.kind == "force" for channel in contents.channels):
        channels = (replace(c, kind="input") if c.kind == "auxiliary" else c for c in contents.channels)
        contents = replace(contents, channels=tuple(channels))
    return contents


def _kind(text: str) -> str:
    return "status" if STATUS.search(text) else "auxiliary" if AUXILIARY.search(text) else ""


def _otb_plus(texts: dict[str, Element], names: list[str]) -> list[list[_Stream]]:
    processed = [name for name in names if name.endswith(".sip")]
    raw = [_sig(name, texts[f"{name[:-4]}.xml"], bool(processed)) for name in names if name.endswith(".sig")]
    rate_hz = next((channel.rate_hz for stream in raw for channel in stream.channels.values()), None)
    others = [_sip(name, texts.get(f"{name[:-4]}.pro", Element("")), rate_hz) for name in processed]
    return [[stream] for stream in raw + others]


def _sig(name: str, device: Element, has_processed: bool) -> _Stream:
    model, channels = device.get("Name", "").split(";")[0].lower(), {}
    rate_hz = loose_number(device.attrib["SampleFrequency"])
    size = 4 if int(device.get("ad_bits", 16)) > 16 else 2
    for number, adapter in enumerate(device.iterfind("Channels/Adapter"), 1):
        adapter_id = adapter.get("ID", "").split(";")[0].lower()
        kind = "force" if "loadcell" in adapter_id and not has_processed else _kind(adapter_id)
        millivolts = MILLIVOLTS.get(adapter_id) or MILLIVOLTS.get(model, OTHER_MILLIVOLTS)
        unit, gain = ("", 1.0) if kind == "status" else ("mV", millivolts)
        for contact in adapter.iterfind("Channel"):
            index, prefix = int(contact.attrib["Index"]), contact.get("Prefix") or f"input {number}"
            words = contact.get("Muscle"), prefix, contact.get("ID") or adapter_id
            label = " - ".join(word.strip(" -") for word in words if word) + f" ({index + 1})"
            channel = counted_channel(label, 0, rate_hz, unit, gain, dtype=TYPES[size])
            channels[int(adapter.attrib["ChannelStartIndex"]) + index] = replace(channel, kind=kind)
    return _Stream(name, size, int(device.attrib["DeviceTotalChannels"]), dict(sorted(channels.items())))


def _sip(name: str, about: Element, rate_hz: float | None) -> _Stream:
    """A processed signal, such as the force or its target, in doubles."""
    fields = {node.tag.lower(): text for node in about.iter() if (text := (node.text or "").strip())}
    label, unit, rate = (
        next((text for tag, text in fields.items() if re.search(key, tag)), "")
        for key in ("description|title", "^unit", "f_?sampl|sampl.*freq")
    )
    kind = next((kind for word, kind in PROCESSED.items() if word in label.lower()), "processed")
    channel = Channel(label or name, 0, loose_number(rate) if rate else rate_hz, unit=unit, kind=kind)
    return _Stream(name, 8, 1, {0: channel})


def _otb4(texts: dict[str, Element]) -> list[list[_Stream]]:
    files: dict[str, dict[str, list[dict[str, str]]]] = defaultdict(lambda: defaultdict(list))
    for name in sorted(texts):
        if listing := re.fullmatch(r"(Trapezoidal)?Tracks_(\d+)\.xml", name):
            for element in texts[name].iterfind("TrackInfo"):
                track = {node.tag: node.text.strip() for node in reversed(list(element.iter())) if node.text}
                if stream := track.get("SignalStreamPath"):
                    files[listing[2]][stream].append(track | {"feedback": listing[1] or ""})
    return [[_otb4_stream(*item) for item in streams.items()] for streams in files.values()]


def _otb4_stream(name: str, tracks: list[dict[str, str]]) -> _Stream:
    def number(track: dict[str, str], key: str, otherwise: float) -> float:
        return loose_number(track[key]) if track.get(key) else otherwise

    counts = [int(number(track, "NumberOfChannels", 1)) for track in tracks]
    check_channel_count(sum(counts))
    width = int(number(tracks[0], "TotalChannelsInFile", sum(counts)))
    usual_size = 8 if tracks[0]["feedback"] else 4 if "Novecento" in tracks[0].get("Device", "") else 2
    size = int(number(tracks[0], "SampleSize", usual_size))
    firsts = [int(number(track, "AcquisitionChannel", 0)) for track in tracks]
    if max(map(add, firsts, counts)) > width:  # the Novecento counts on from one file to the next
        pairs = zip(tracks, firsts, strict=True)
        firsts = [int(number(track, "ChannelOffsetInSubPacket", at - min(firsts))) for track, at in pairs]
    channels = {}
    for track, first, count in zip(tracks, firsts, counts, strict=True):
        words = [track.get(key, "") for key in ("Title", "SubTitle", "OriginalSensor")]
        title = " - ".join(dict.fromkeys(word for word in words if word not in ("", "Unknown")))
        bits, gain = number(track, "ADC_Nbits", 0), number(track, "Gain", 1)
        unit = track.get("UnitOfMeasurement", "mV") if gain else ""
        factor = number(track, "UnitOfMeasurementFactor", 1 if "UnitOfMeasurement" in track else 1000)
        step = number(track, "ADC_Range", 1) / 2**bits / gain if bits and gain else 1
        rate_hz = number(track, "SamplingFrequency", 0) or None
        channel = counted_channel(
            "", 0, rate_hz, unit, 1.0 if size == 8 else factor * step, dtype=TYPES[size]
        )
        kind = "status" if track.get("IsControl") == "true" else _kind(title)
        if track["feedback"] or track.get("IsProcessing") == "true":
            kind = "force" if "performed" in title.lower() else "processed"
        for at in range(count):
            label = f"{title} ({at + 1})" if count > 1 else title
            channels[first + at] = replace(channel, label=label, kind=kind)
    return _Stream(name, size, width, channels)
