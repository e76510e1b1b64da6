"""What survives a crash of the bundled engine: a folder, or memory that stands in for one."""

from pathlib import Path

Image = dict[str, bytes]  # every file of a disk at one moment, by name


class Disk:
    """Named files in memory, so that an in-process fleet leaves nothing behind."""

    def __init__(self) -> None:
        self._files: dict[str, bytearray] = {}

    def image(self) -> Image:
        return {name: self.read(name) for name in self.names()}

    def overwrite(self, image: Image) -> None:
        for name in self.names():
            self.remove(name)
        for name, data in image.items():
            self.write(name, data)

    def names(self) -> list[str]:
        return list(self._files)

    def read(self, name: str) -> bytes:
        return bytes(self._files[name])

    def write(self, name: str, data: bytes) -> None:
        self._files[name] = bytearray(data)

    def append(self, name: str, data: bytes) -> None:
        self._files.setdefault(name, bytearray()).extend(data)

    def remove(self, name: str) -> None:
        del self._files[name]


class Folder(Disk):
    """The same in a real folder. It survives kill -9, not a power cut: nothing is synced."""

    def __init__(self, path: Path) -> None:
        self._path = path
        path.mkdir(parents=True, exist_ok=True)

    def names(self) -> list[str]:
        return [file.name for file in self._path.iterdir()]

    def read(self, name: str) -> bytes:
        return (self._path / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        scratch = self._path / f"{name}.tmp"
        scratch.write_bytes(data)
        scratch.replace(self._path / name)

    def append(self, name: str, data: bytes) -> None:
        with (self._path / name).open("ab") as file:
            file.write(data)

    def remove(self, name: str) -> None:
        (self._path / name).unlink()
