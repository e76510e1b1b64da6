import pytest

from console.support import files


def test_a_late_write_does_not_bring_a_temporary_folder_back():
    with files.temporary_folder("fleetctl-") as folder:
        files.write_json(folder / "tenants" / "a.json", {})
    with pytest.raises(files.DiskError):
        files.write_json(folder / "tenants" / "b.json", {})
    assert not folder.exists()
