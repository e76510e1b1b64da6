"""TLS as the context sets it, and for engines, as the platform's own variables do."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from console.settings import readers
from probes.errors import FleetError, InputError, describe

PREFIX = "GRAPH_SERVICE_TLS"


@dataclass(frozen=True)
class Tls:
    ca_file: Path | None = None
    ca_folder: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    key_password: str = field(default="", repr=False)
    server_name: str = ""
    over_tcp: bool = False  # a tcp:// endpoint is dialled with TLS too

    @classmethod
    def of_the_platform(cls, env: Mapping[str, str]) -> "Tls":
        """As for its clients, a CA or a certificate turns TLS on, unless the switch says off."""

        def path(suffix: str) -> Path | None:
            typed = env.get(PREFIX + suffix, "").strip()
            return Path(typed) if typed else None

        paths = [path(suffix) for suffix in ("_CA", "_CA_DIRECTORY", "_CLIENT_CERT", "_CLIENT_KEY")]
        switch = env.get(PREFIX, "").strip()
        try:
            on = readers.boolean(switch) if switch else any(paths)
        except InputError as error:
            raise InputError(f"${PREFIX}: {error}") from None
        ca_file, ca_folder, cert, key = paths
        password, name = env.get(f"{PREFIX}_CLIENT_KEY_PASSWORD", ""), env.get(f"{PREFIX}_SERVER_NAME", "").strip()
        return cls(ca_file, ca_folder, cert, key, password, name, on)

    def before(self, other: "Tls") -> "Tls":
        """Return these settings, with whatever they leave out taken from the other."""
        trust = self if self.ca_file or self.ca_folder else other
        identity = self if self.cert else other
        own = (self.server_name, self.over_tcp)
        return Tls(trust.ca_file, trust.ca_folder, identity.cert, identity.key, identity.key_password, *own)

    def context(self) -> ssl.SSLContext | None:
        if not (self.ca_file or self.ca_folder or self.cert):
            return None
        loading = f"ca_file {self.ca_file or self.ca_folder}"
        try:
            context = ssl.create_default_context(cafile=self.ca_file, capath=self.ca_folder)
            if self.cert:
                loading = f"client_cert {self.cert} and its key"
                context.load_cert_chain(self.cert, self.key, password=self.key_password.encode())
        except OSError as error:
            advice = f"Give PEM files. An encrypted key works only for engines, with {PREFIX}_CLIENT_KEY_PASSWORD."
            raise FleetError(f"cannot load {loading}: {describe(error)}", advice) from None
        return context
