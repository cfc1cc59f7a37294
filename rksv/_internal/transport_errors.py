"""The errors of HTTP that callers tell apart. They stand here so that catching one loads no HTTP library."""

from rksv.errors import RefusedError


class UntrustedCertificateError(RefusedError):
    """The server's TLS certificate is not trusted, so nothing was sent. A captive portal looks like this."""
