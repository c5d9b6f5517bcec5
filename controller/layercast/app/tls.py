"""TLS between the controller and its switches, in which each side shows a certificate."""

import ssl
from typing import NamedTuple

from layercast.model.errors import InputError


class Tls(NamedTuple):
    """The paths of one side's PEM files."""

    certificate: str
    key: str
    authority: str  # The other side must show a certificate that this has signed.

    def context(self, side: ssl._SSLMethod) -> ssl.SSLContext:
        """Return the context for a server or a client. Like Open vSwitch, it checks no names."""
        context = ssl.SSLContext(side)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        try:
            context.load_cert_chain(self.certificate, self.key)
        except OSError as error:
            raise InputError(
                f"{self.certificate}, {self.key}: not a PEM certificate and its key ({error})"
            ) from None
        try:
            context.load_verify_locations(self.authority)
        except OSError as error:
            raise InputError(f"{self.authority}: not a PEM certificate ({error})") from None
        return context
