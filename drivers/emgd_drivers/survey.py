"""The serial ports, sound cards and LSL streams in sight, and what is wrong with the set-up."""

from pathlib import Path
from typing import NamedTuple

from emgd_drivers import sound, system
from emgd_drivers.lsl import inlet as lsl
from emgd_drivers.serial import ports, spikerbox

SEARCH_S = 1.5
_USB = Path("/sys/bus/usb/devices")
_HID_SPIKERBOXES = (0x0001, 0x0002)
_SPIKERBOX_CHIPS = ((0x0403, 0x6015), (0x2341, 0x0043), (0x2341, 0x8036))  # in other makers' boards too


class Device(NamedTuple):
    source: str  # what to give `emgd run`; empty if it cannot be used
    description: str
    problems: list[str]


def serial_devices() -> list[Device]:
    """Opens no port, since that would reboot some boards."""
    return [_serial_device(port) for port in ports.listed()] + _hid_spikerboxes()


def _serial_device(port: ports.Listed) -> Device:
    scheme, description, problems = "serial", port.description or "serial port", []
    if usb := port.usb:
        description += f" ({port.device}, USB {usb.vendor:04x}:{usb.product:04x})"
        if usb.vendor == spikerbox.VENDOR:
            scheme = "spikerbox"
            if usb.product in spikerbox.PRODUCTS:
                description = f"{spikerbox.MODELS[spikerbox.PRODUCTS[usb.product]].name}: {description}"
            elif usb.product in spikerbox.BOOTLOADERS:
                problems.append("It is in its bootloader. Wait, or switch it off and on.")
        elif (usb.vendor, usb.product) in _SPIKERBOX_CHIPS:
            description += "; if it is a SpikerBox, write spikerbox: for serial:"
    if not system.may_open(port.device):
        problems.append(ports.no_permission(port.device))
    if programs := ports.holders(port.device):
        problems.append(ports.in_use(port.device, programs))
    if remedy := ports.slow_timer(port.device):
        problems.append(remedy)
    return Device(f"{scheme}:{ports.stable_path(port.device)}", description, problems)


def _hid_spikerboxes() -> list[Device]:
    found = []
    for device in sorted(_USB.glob("*")):
        try:
            vendor, product = (int((device / name).read_text(), 16) for name in ("idVendor", "idProduct"))
        except (OSError, ValueError):
            continue
        if vendor == spikerbox.VENDOR and product in _HID_SPIKERBOXES:
            problem = "It is a HID device with no serial port. Record with Spike Recorder, and use the WAV."
            found.append(Device("", "SpikerBox Pro from before 2023", [problem]))
    return found


def lsl_devices() -> list[Device]:
    """Raises SourceError if LSL cannot be used."""
    streams = lsl.load_pylsl().resolve_streams(SEARCH_S)
    found = []
    for stream in streams:
        count, rate_hz, reason = stream.channel_count(), stream.nominal_srate(), lsl.unusable(stream)
        description = f"{stream.type() or 'untyped'}, {count} channel{'s' * (count != 1)}"
        description += f" at {rate_hz:g} Hz" * bool(rate_hz) + f", on {stream.hostname()}"
        problems = [f"It {reason}, so it cannot be a source."] if reason else []
        found.append(Device(f"lsl:{lsl.address_of(stream, streams)}", description, problems))
    return sorted(found)


def sound_devices() -> list[Device]:
    """Raises SourceError if sound cards cannot be used."""
    about = "{name}, {api}, {max_input_channels} inputs"
    return [Device(f"sound:{card['index']}", about.format_map(card), []) for card in sound.inputs()]
