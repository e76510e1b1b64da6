from tests.backup.conftest import real_site, site  # noqa: F401
