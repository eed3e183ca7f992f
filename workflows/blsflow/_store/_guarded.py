"""A zarr store in which damage reads as absence, and which a driver can write only while it may."""

import asyncio
import json
from collections.abc import Callable

from numcodecs import Zstd
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore


class GuardedStore(WrapperStore[Store]):
    """So the one fault to look for is a missing value, and writing it again mends the chunk."""

    def __init__(self, store: Store, before_write: Callable[[str], None] | None = None) -> None:
        super().__init__(store)
        self._before_write = before_write
        self.unreadable: set[str] = set()

    def _with_store(self, store: Store) -> "GuardedStore":
        other = GuardedStore(store, self._before_write)
        other.unreadable = self.unreadable
        return other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is None or byte_range is not None or _is_whole(key, found.to_bytes()):
            return found
        self.unreadable.add(key)
        return None

    async def set(self, key: str, value: Buffer) -> None:
        await self._allow(key)
        await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        await self._allow(key)
        await super().delete(key)

    async def _allow(self, key: str) -> None:
        if self._before_write:
            await asyncio.to_thread(self._before_write, key)


def _is_whole(key: str, data: bytes) -> bool:
    try:
        if key.endswith("/zarr.json"):
            json.loads(data)
        elif "/c/" in key or key.endswith("/c"):
            return len(Zstd().decode(data)) > 0  # which has a checksum
    except (ValueError, RuntimeError, MemoryError, OverflowError):
        return False
    return True
