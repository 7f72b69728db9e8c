"""CURVE keys, in ZeroMQ's own certificate format, so that clients in any language can read them.

A key folder holds:

    server.key_secret          the daemon's pair
    allowed/NAME.key           the public key of each client that may connect
    clients/NAME.key_secret    that client's pair, with the daemon's public key, to be handed over
"""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.utils import z85

from emgd import system
from emgd.errors import EmgdError
from emgd.storage.atomic import replacing
from emgd.storage.lock import one_writer

SERVER = "server.key_secret"
ALLOWED = "allowed"
CLIENTS = "clients"
MAX_BYTES = 16_384


def read_keys(path: Path, *names: str) -> list[bytes]:
    """Return the named keys of a certificate, in Z85."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES)
    except OSError as error:
        raise EmgdError(
            f"cannot read the key file {path}: {error.strerror}. `emgd keys` makes keys."
        ) from error
    keys = parse_keys(content, *names)
    for name, key in zip(names, keys, strict=True):
        if not key:
            raise EmgdError(
                f"{path} holds no valid {name}. The daemon takes the folder that `emgd keys` made, "
                f"and a client takes its own file from {CLIENTS}/ there."
            )
    return keys


def allowed_keys(folder: Path) -> set[bytes]:
    """Return the clients' public keys. A damaged file admits nobody, and locks nobody else out."""
    keys = set()
    for path in (folder / ALLOWED).glob("*.key"):
        try:
            keys.update(read_keys(path, "public-key"))
        except EmgdError:
            continue
    return keys


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Make the daemon's pair unless it exists, and a pair for each client. Return the clients' files."""
    clients = list(dict.fromkeys(clients))
    secrets = [folder / CLIENTS / f"{name}.key_secret" for name in clients]
    try:
        for name, secret in zip(clients, secrets, strict=True):
            if not re.fullmatch(r"\w[\w.-]{0,63}", name):
                raise EmgdError(f"{name!r} cannot name a client. Use letters, digits, '-', '_' and '.'.")
            for path in (folder / ALLOWED / f"{name}.key", secret):
                if path.exists() and path.stat().st_size:
                    raise EmgdError(f"{path} exists. Choose another name with --client, or delete it first.")
        for path in (folder / ALLOWED, folder / CLIENTS):
            system.make_private_folder(path)
        with one_writer(folder), ExitStack() as undo:
            # An earlier release left an empty secret when the disk was full.
            if not (folder / SERVER).exists() or not (folder / SERVER).stat().st_size:
                _write(folder / SERVER, *zmq.curve_keypair())
            (server,) = read_keys(folder / SERVER, "public-key")
            for name, secret in zip(clients, secrets, strict=True):
                public, private = zmq.curve_keypair()
                for path, keys in ((secret, (private, server)), (folder / ALLOWED / f"{name}.key", ())):
                    _write(path, public, *keys)
                    undo.callback(path.unlink)  # half a client would block its name
            undo.pop_all()
    except OSError as error:
        raise EmgdError(
            f"cannot write keys to {folder}: {error.strerror}. Free space, or choose another folder."
        ) from error
    return secrets


def parse_keys(content: bytes, *names: str) -> list[bytes]:
    """Return the named keys of a certificate; an empty one for each that is missing or damaged."""
    found = dict(re.findall(rb"""^\s*([\w-]+)\s*=\s*["']?([^\s"']{40})["']?\s*$""", content, re.MULTILINE))
    keys = [found.get(name.encode(), b"") for name in names]
    return [key if set(key) <= set(z85.Z85CHARS) else b"" for key in keys]


def certificate(public: bytes, secret: bytes = b"", server: bytes = b"", endpoint: str = "") -> bytes:
    lines = [b"metadata", b'    emgd-key-version = "1"']
    if endpoint:
        lines.append(b'    endpoint = "%s"' % endpoint.encode())
    if server:
        lines.append(b'    server-key = "%s"' % server)
    lines += [b"curve", b'    public-key = "%s"' % public]
    if secret:
        lines.append(b'    secret-key = "%s"' % secret)
    return b"\n".join(lines) + b"\n"


def _write(path: Path, public: bytes, secret: bytes = b"", server: bytes = b"") -> None:
    # Private from its first byte, and whole or not at all.
    with (
        replacing(path) as draft,
        os.fdopen(system.create_private(draft), "wb") if secret else draft.open("xb") as file,
    ):
        file.write(certificate(public, secret, server))
