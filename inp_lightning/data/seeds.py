"""Independent random streams, one per purpose."""

import hashlib


def derive_seed(*purpose: int | str | bytes) -> int:
    """A seed in [0, 2**31) that depends on `purpose` alone, and so fits any language's generator."""
    parts = [part if isinstance(part, bytes) else str(part).encode() for part in purpose]
    digest = hashlib.sha256(b"".join(len(part).to_bytes(8) + part for part in parts)).digest()
    return int.from_bytes(digest[:4]) >> 1
