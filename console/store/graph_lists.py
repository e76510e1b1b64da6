"""The lists in a backup folder that say which graphs a shard held.

A long list is an index that names pages, and a graph's page follows from its name. Files are named for their content,
so a backup adds only the pages that changed. A short list, or one from an earlier release, is a single page.
"""

import threading
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import msgspec

from console.support import files

_PAGE_FORMAT, _INDEX_FORMAT = 1, 2
_GRAPHS_A_PAGE = 64


@dataclass(frozen=True, slots=True)
class SavedGraph:
    """One graph as one shard held it."""

    graph: str
    type: str
    file: str
    digest: str
    nodes: int
    bytes: int  # of its export
    raw: str = ""  # a hash of that, which spares the next run decoding it again
    etag: str = ""  # of its file in a bucket, which spares the next run downloading it


Page: TypeAlias = Mapping[str, SavedGraph]


def _place(graph: str, pages: int) -> int:
    return zlib.crc32(graph.encode(errors="replace")) % pages


def write(entries: Iterable[SavedGraph], add: Callable[[bytes], str]) -> str:
    """Return the list's name. `add` stores a file, and returns its name."""
    ordered = sorted(entries, key=lambda entry: entry.graph)
    pages: list[list[SavedGraph]] = [[] for _ in range(1 << (max(0, len(ordered) - 1) // _GRAPHS_A_PAGE).bit_length())]
    for entry in ordered:
        pages[_place(entry.graph, len(pages))].append(entry)
    names = [add(files.sealed({"format": _PAGE_FORMAT, "graphs": msgspec.to_builtins(page)})) for page in pages]
    return names[0] if len(names) == 1 else add(files.sealed({"format": _INDEX_FORMAT, "pages": names}))


class ListReader:
    """Its methods block, and raise `files.Damaged` for a file that is damaged or missing."""

    def __init__(self, read: Callable[[str], bytes], locate: Callable[[str], object]) -> None:
        self._read, self._locate = read, locate
        self.most_kept = 20_000  # entries, in the pages that were used last
        self._indexes: dict[str, tuple[str, ...]] = {}
        self._pages: dict[str, Page] = {}
        self._kept, self._changing = 0, threading.Lock()
        self._intact: set[str] = set()

    def pages_of(self, name: str) -> tuple[str, ...]:
        if name not in self._indexes:
            self._load(name)
        return self._indexes[name]

    def page(self, name: str) -> Page:
        with self._changing:
            if (found := self._pages.pop(name, None)) is not None:
                self._pages[name] = found
        return self._load(name) if found is None else found

    def require_intact(self, name: str) -> None:
        for page in self.pages_of(name):
            if page not in self._intact:
                self.page(page)

    def entries(self, name: str) -> list[SavedGraph]:
        return [entry for page in self.pages_of(name) for entry in self.page(page).values()]

    def entry(self, name: str, graph: str) -> SavedGraph | None:
        pages = self.pages_of(name)
        return self.page(pages[_place(graph, len(pages))]).get(graph)

    def _load(self, name: str) -> Page:
        document = files.unsealed(self._read(name), _INDEX_FORMAT, self._locate(name))
        try:
            if document["format"] == _INDEX_FORMAT:
                self._indexes[name] = msgspec.convert(document.get("pages"), tuple[str, ...])
                return {}
            page = {entry.graph: entry for entry in msgspec.convert(document.get("graphs"), list[SavedGraph])}
        except ValueError as error:
            raise files.Damaged(self._locate(name), str(error)) from None
        with self._changing:
            self._indexes[name] = (name,)
            self._intact.add(name)
            self._kept += len(page) - len(self._pages.get(name, ()))
            self._pages[name] = page
            while self._kept > self.most_kept and len(self._pages) > 1:
                self._kept -= len(self._pages.pop(next(iter(self._pages))))
        return page
