"""Where a store is: a local folder, or an fsspec URL."""

import asyncio
import os
import uuid
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from .._errors import InputError

StorePath = str | os.PathLike[str]


class Location:
    def __init__(self, store: StorePath) -> None:
        self.name = os.fspath(store)
        if not self.name:
            raise InputError("the store's path is empty")
        self.fs: fsspec.AbstractFileSystem
        if "://" not in self.name:
            self.fs, self.path = LocalFileSystem(), os.path.abspath(os.path.expanduser(self.name))
        else:
            try:
                self.fs, self.path = fsspec.core.url_to_fs(self.name)
            except (ImportError, ValueError) as error:
                raise InputError(f"{self.name}: {error}") from None
        self.folder = Path(self.path) if isinstance(self.fs, LocalFileSystem) else None

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}"

    def zarr_store(self, *, read_only: bool) -> Store:
        if self.folder is not None:
            return _SyncedStore(self.folder, read_only=read_only)
        return FsspecStore.from_url(self.name, read_only=read_only)

    def files(self) -> list[str]:
        """Every file below the store, relative to it."""
        self.fs.invalidate_cache()
        return [path.removeprefix(self / "") for path in self.fs.find(self.path)]


class _SyncedStore(LocalStore):
    """Flushes each key to disk.

    zarr renames without flushing. After a power cut, that can leave an empty file in place of a
    chunk of old results, or a status that reached the disk before its values.
    """

    async def set(self, key: str, value: Buffer) -> None:
        if self.read_only:
            raise ValueError("the store was opened for reading only")
        await asyncio.to_thread(replace_file, self.root / key, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        # zarr's own needs hard links, which some filesystems lack. Ours has a single writer.
        if not await self.exists(key):
            await self.set(key, value)


def replace_file(path: Path, data: bytes) -> None:
    """Leave either the old file or the whole new one, whatever happens."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
