"""A zarr store in which damage reads as absence, and which a driver can write only while it may."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterable

from numcodecs import Zstd
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype


class GuardedStore(Store):
    """So the one fault to look for is a missing value, and writing it again mends the chunk.

    It is no `WrapperStore`, which forwards each method that zarr adds, such as `set_sync`. Those of
    a plain `Store` all end in the ones here.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, store: Store, before_write: Callable[[str], None] | None = None) -> None:
        super().__init__(read_only=store.read_only)
        self._store, self._before_write = store, before_write
        self.unreadable: set[str] = set()

    def __eq__(self, other: object) -> bool:
        return other is self

    def with_read_only(self, read_only: bool = False) -> "GuardedStore":
        other = GuardedStore(self._store.with_read_only(read_only), self._before_write)
        other.unreadable = self.unreadable
        return other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await self._store.get(key, prototype, byte_range)
        if found is None or byte_range is not None or _is_whole(key, found.to_bytes()):
            return found
        self.unreadable.add(key)
        return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._store.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        await self._allow(key)
        await self._store.set(key, value)

    async def delete(self, key: str) -> None:
        await self._allow(key)
        await self._store.delete(key)

    def list(self) -> AsyncIterator[str]:
        return self._store.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_dir(prefix)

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
