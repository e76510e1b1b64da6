from tests.backup.conftest import real_site, site

__all__ = ["real_site", "site"]
