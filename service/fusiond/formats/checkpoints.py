"""Checkpoints as bytes: a signature, the CRC-32 of the rest, then a msgpack map."""

import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack

from fusiond.formats.packets import unpack

VERSION = 1
_SIGNATURE = b"fusiond checkpoint\n"


class Checkpoint(NamedTuple):
    saved: float  # seconds since the epoch
    groups: dict[str, Any]  # an engine's snapshot


class DamagedError(ValueError):
    """The message completes "the checkpoint ..."."""


class NewerError(ValueError):
    """An intact checkpoint from a later release."""


def encode(saved: float, groups: Iterable[tuple[str, Any]]) -> list[bytes]:
    """In pieces, and each group packed as it comes: a process keeps the most memory it has ever needed."""
    return join(saved, [pack(name, state) for name, state in groups])


def pack(name: str, state: Any) -> bytes:
    return bytes(msgpack.packb(name) + msgpack.packb(state))


def join(saved: float, packed: list[bytes]) -> list[bytes]:
    packer = msgpack.Packer()
    head = [packer.pack(part) for part in ("version", VERSION, "saved", saved, "groups")]
    return seal(packer.pack_map_header(3), *head, packer.pack_map_header(len(packed)), *packed)


def seal(*body: bytes) -> list[bytes]:
    checksum = 0
    for piece in body:
        checksum = zlib.crc32(piece, checksum)
    return [_SIGNATURE, checksum.to_bytes(4), *body]


def decode(data: bytes) -> Checkpoint:
    """The checkpoint, with each group's content unchecked: that is for the engine."""
    if not data.startswith(_SIGNATURE):
        raise DamagedError("is empty" if not data else "does not start as a checkpoint does")
    start = len(_SIGNATURE) + 4
    body = memoryview(data)[start:]
    if zlib.crc32(body).to_bytes(4) != data[start - 4 : start]:
        raise DamagedError("fails its checksum")
    try:
        content = unpack(body, strict_map_key=False)
    except ValueError:
        raise DamagedError("is not valid msgpack") from None
    if not isinstance(content, dict) or type(version := content.get("version", 1)) is not int or version < 1:
        raise DamagedError("has no valid version")
    if version > VERSION:
        raise NewerError(f"has version {version}, but this fusiond reads version {VERSION}")
    saved, groups = content.get("saved"), content.get("groups")
    if not isinstance(saved, float) or not math.isfinite(saved):
        raise DamagedError("has no valid time")
    if not isinstance(groups, dict) or not all(isinstance(name, str) for name in groups):
        raise DamagedError("has no valid groups")
    return Checkpoint(saved, groups)
