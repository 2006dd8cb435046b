"""Reads and unpacks a request's body within a size limit, without leaving a copy on the request."""

import gc
import gzip
import io
import zlib

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, UnreadablePostError

from catalog.stores.api.errors import Malformed, TooLarge

# The limit for routes and pages that need no token. The largest valid checkout is about 200 kB, if every
# character in it is escaped.
LARGEST_PUBLIC_BODY = 256 * 1024
COLLECT_EVERY_BYTES = 4 * 1024 * 1024
UNSUPPORTED_CODINGS = {"br", "compress", "deflate", "zstd"}

_read_since_collecting = 0


def body_limit(most: int | None = None) -> int:
    """Returns the largest body allowed, in bytes: the installation's limit, or `most` if that is lower."""
    limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    assert limit is not None
    return min(limit, most or limit)


def stated_length(request: HttpRequest) -> int:
    """Returns the request's `Content-Length`, or 0 if it is missing or malformed."""
    length = request.META.get("CONTENT_LENGTH") or ""
    return int(length) if length.isascii() and length.isdecimal() and len(length) < 20 else 0


def _collect_garbage_if_due(size: int) -> None:
    """Runs the garbage collector after every few megabytes of large bodies.

    Python starts a collection by the number of objects and not by their size, so large bodies that are caught
    in reference cycles would otherwise pile up.
    """
    global _read_since_collecting
    if _read_since_collecting >= COLLECT_EVERY_BYTES:
        _read_since_collecting = 0
        gc.collect()
    if size > 64 * 1024:
        _read_since_collecting += size


def read_as_sent(request: HttpRequest, most: int | None = None) -> bytes:
    """Returns the body's bytes as they were sent, which may be gzip. Refuses a body over the limit."""
    limit = body_limit(most)
    try:
        if stated_length(request) > limit:
            raise RequestDataTooBig
        # Django reads nothing of a chunked body, which has no length.
        if not request.META.get("CONTENT_LENGTH") and "HTTP_TRANSFER_ENCODING" in request.META:
            body: bytes = request.META["wsgi.input"].read(limit + 1)
        else:
            body = request.read()  # `request.body` would keep a copy on the request.
        if len(body) > limit:
            raise RequestDataTooBig
    except RequestDataTooBig:
        raise TooLarge(f"the body is larger than the limit of {limit} bytes") from None
    except UnreadablePostError:
        raise Malformed("the body ended before its stated length") from None
    _collect_garbage_if_due(len(body))
    return body


def unpack(request: HttpRequest, sent: bytes, most: int | None = None) -> bytes:
    """Decompresses a gzip body, and returns any other as it is. The limit applies to the unpacked size."""
    if "HTTP_CONTENT_ENCODING" not in request.META or not sent:
        return sent
    codings = [each.strip() for each in request.META["HTTP_CONTENT_ENCODING"].lower().split(",")]
    packed = [each for each in codings if each in ("gzip", "x-gzip", *UNSUPPORTED_CODINGS)]
    if len(packed) > 1 or UNSUPPORTED_CODINGS.intersection(packed):
        raise Malformed("must be gzip, or absent", "Content-Encoding")
    if not packed:
        return sent
    limit = body_limit(most)
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(sent)) as file:
            body = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise Malformed(f"the body is not valid gzip: {error}") from None
    _collect_garbage_if_due(len(body))
    if len(body) > limit:
        raise TooLarge(f"the body is larger than the limit of {limit} bytes, once unpacked")
    return body


def read_body(request: HttpRequest, most: int | None = None) -> bytes:
    return unpack(request, read_as_sent(request, most), most)
