"""Reading a request's body: within a limit, unpacked, and without keeping it."""

import gc
import gzip
import io
import zlib

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, UnreadablePostError

from catalog.stores.api.errors import Malformed, TooLarge

# For routes and pages that anyone may post to. The largest checkout is about 200 kB, with every letter escaped.
LARGEST_PUBLIC_BODY = 256 * 1024
COLLECT_EVERY_BYTES = 4 * 1024 * 1024
OTHER_CODINGS = {"br", "compress", "deflate", "zstd"}

_read_since_collecting = 0


def body_limit(most: int | None = None) -> int:
    limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    assert limit is not None
    return min(limit, most or limit)


def stated_length(request: HttpRequest) -> int:
    length = request.META.get("CONTENT_LENGTH") or ""
    return int(length) if length.isascii() and length.isdecimal() and len(length) < 20 else 0


def _count(size: int) -> None:
    """The collector counts objects and not their size, so large bodies caught in cycles would pile up."""
    global _read_since_collecting
    if _read_since_collecting >= COLLECT_EVERY_BYTES:
        _read_since_collecting = 0
        gc.collect()
    _read_since_collecting += size if size > 64 * 1024 else 0


def read_as_sent(request: HttpRequest, most: int | None = None) -> bytes:
    limit = body_limit(most)
    try:
        if stated_length(request) > limit:
            raise RequestDataTooBig
        # Django reads nothing of a chunked body, which has no length.
        if not request.META.get("CONTENT_LENGTH") and "HTTP_TRANSFER_ENCODING" in request.META:
            body: bytes = request.META["wsgi.input"].read(limit + 1)
        else:
            body = request.read()  # `request.body` would keep it.
        if len(body) > limit:
            raise RequestDataTooBig
    except RequestDataTooBig:
        raise TooLarge(f"the body is larger than the limit of {limit} bytes") from None
    except UnreadablePostError:
        raise Malformed("the body ended before its stated length") from None
    _count(len(body))
    return body


def unpack(request: HttpRequest, sent: bytes, most: int | None = None) -> bytes:
    if "HTTP_CONTENT_ENCODING" not in request.META or not sent:
        return sent
    codings = [each.strip() for each in request.META["HTTP_CONTENT_ENCODING"].lower().split(",")]
    packed = [each for each in codings if each in ("gzip", "x-gzip", *OTHER_CODINGS)]
    if len(packed) > 1 or OTHER_CODINGS.intersection(packed):
        raise Malformed("must be gzip, or absent", "Content-Encoding")
    if not packed:
        return sent
    limit = body_limit(most)
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(sent)) as file:
            body = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise Malformed(f"the body is not valid gzip: {error}") from None
    _count(len(body))
    if len(body) > limit:
        raise TooLarge(f"the body is larger than the limit of {limit} bytes, once unpacked")
    return body


def read_body(request: HttpRequest, most: int | None = None) -> bytes:
    return unpack(request, read_as_sent(request, most), most)
