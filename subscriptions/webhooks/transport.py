"""Posts one webhook over HTTP, and refuses private addresses.

The host is resolved once, and the connection goes to the very address that was checked. A DNS answer that
changes in between therefore cannot lead into the private network.
"""

import http.client
import ipaddress
import socket
import ssl
import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import cache
from urllib.parse import SplitResult, urlsplit

from django.conf import settings

from catalog.foundation.refusals import Invalid

TIMEOUT_SECONDS = 15
NAT64 = ipaddress.ip_network("64:ff9b::/96")


def is_public(text: str) -> bool:
    """Returns whether an IP address is on the public internet.

    An IPv6 address that wraps an IPv4 one is judged by the address inside.
    """
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        translated = ipaddress.IPv4Address(int(address) % 2**32) if address in NAT64 else None
        if inner := address.ipv4_mapped or address.sixtofour or translated:
            address = inner
        elif address.is_site_local:
            return False
    return address.is_global and not (address.is_multicast or address.is_reserved)


def check_url(url: str) -> SplitResult:
    """Parses an endpoint's URL, and makes every check that needs no DNS lookup."""
    private = settings.WEBHOOK_ALLOW_PRIVATE
    try:
        parts = urlsplit(url)
        well_formed = url.isascii() and url.isprintable() and " " not in url and parts.port != 0
    except ValueError:
        well_formed = False
    if not well_formed or not parts.hostname or parts.username is not None:
        raise Invalid("must be an ASCII web address with a host and no user name", "url")
    if parts.scheme not in (("https", "http") if private else ("https",)):
        raise Invalid("must start with https://", "url")
    with suppress(ValueError):  # A host name is not an IP address. `_connect` checks it, once resolved.
        if not private and (parts.hostname == "localhost" or not is_public(parts.hostname)):
            raise Invalid("must lead to a public address", "url")
    return parts


def _connect(host: str, port: int) -> socket.socket:
    """Resolves the host, checks all its addresses, and connects to the first of up to three that answers."""
    addresses = [str(found[4][0]) for found in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]
    if not settings.WEBHOOK_ALLOW_PRIVATE and not all(map(is_public, addresses)):
        raise Invalid("must lead to a public address", "url")
    *others, last = addresses[:3]
    for address in others:
        with suppress(OSError):
            return socket.create_connection((address, port), TIMEOUT_SECONDS / 3)
    return socket.create_connection((last, port), TIMEOUT_SECONDS / (3 if others else 1))


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


def _abort(sock: socket.socket, late: threading.Event) -> None:
    """Ends a request that has passed its deadline, by shutting its socket down."""
    late.set()
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def post(url: str, headers: Mapping[str, str], body: bytes) -> int:
    """Posts the body, and returns the answer's status. It follows no redirect, and reads no answer body."""
    parts = check_url(url)
    assert parts.hostname
    secure = parts.scheme == "https"
    port = parts.port or (443 if secure else 80)
    with (
        _connect(parts.hostname, port) as sock,
        closing(http.client.HTTPConnection(parts.hostname, port)) as connection,
    ):
        sock.settimeout(TIMEOUT_SECONDS)
        # A socket's timeout restarts with each read, so only a timer stops a receiver that answers byte by byte.
        late = threading.Event()
        deadline = threading.Timer(TIMEOUT_SECONDS, _abort, [sock, late])
        deadline.start()
        try:
            connection.sock = (
                _tls().wrap_socket(sock.dup(), server_hostname=parts.hostname) if secure else sock.dup()
            )
            target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
            connection.request("POST", target, body, {"Host": parts.netloc, **headers})
            status = connection.getresponse().status
        except (OSError, http.client.HTTPException):
            if not late.is_set():
                raise
        finally:
            deadline.cancel()
    if late.is_set():
        raise TimeoutError(f"no answer within {TIMEOUT_SECONDS} s")
    return status
