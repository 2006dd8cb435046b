"""Detects a text file's encoding.

Almost any bytes are valid Windows-1252, so that encoding is accepted only if the text looks Western
European.
"""

import codecs
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import IO
from unicodedata import normalize

from catalog.foundation.refusals import Invalid
from usage.importing.limits import LONGEST_ROW

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The encodings that a file might really have when it is mistaken for Windows-1252.
CODE_PAGES = (
    *(f"cp{number}" for number in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 437, 850, 852, 866)),
    *("mac-roman", "mac-latin2", "mac-cyrillic", "iso8859-2", "iso8859-5", "iso8859-15", "koi8-r"),
    *("cp932", "euc-jp", "gbk", "big5", "cp949"),
)

_LOWER = "àáâãäåæçèéêëìíîïñòóôõöøùúûüÿßœ"
_UPPER = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ"
_LETTERS = f"A-Za-z{_LOWER}{_UPPER}"
_WORDS = re.compile(r"[A-Za-z\x80-\U0010ffff]+").findall
# Punctuation and symbols that Western text has between words, and (in `_WESTERN`) before or after a word.
_PARTS = re.compile(r"[\xa0–—·×]|(?<=[A-Za-zé])’(?=\w)").split
_WESTERN = re.compile(rf"[€£¥°µ§©«„“‘¿¡]?(?P<word>[{_LETTERS}]*)[€°²³®™»“”’…ºª]?").fullmatch
# Patterns that Western words lack, such as three accented letters in a row, or an accented capital mid-word.
_ODD = re.compile(
    rf"[^A-Za-z]{{3}}|^[^A-Za-z]{{2}}$|[a-z{_LOWER}][{_UPPER}]|[{_UPPER}][{_UPPER}A-Z][a-z]"
).search


def _decodes_as(file: IO[bytes], encoding: str) -> bool:
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := file.read(1 << 20):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _non_ascii_lines(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(LONGEST_ROW):
        if not (chunk := chunk + file.readline(LONGEST_ROW)).isascii():
            yield from (line for line in chunk.splitlines() if not line.isascii())


def _looks_western(word: str) -> bool:
    for part in _PARTS(word):
        parts = _WESTERN(part)
        if not parts or _ODD(parts["word"]) or (len(part) > 1 and not re.search("[A-Za-z]", part)):
            return False
    return True


def _other_spellings(expected: Collection[str]) -> dict[bytes, str]:
    """Returns the bytes that each expected value has in other code pages, each with its code page.

    Spellings that Windows-1252 would also read as an expected value are left out, since they do no harm.
    """
    found: dict[bytes, str] = {}
    for value in expected:
        if value.isascii():
            continue
        for code_page in CODE_PAGES:
            with suppress(UnicodeError):
                spelt = value.encode(code_page)
                if spelt.decode("cp1252", "replace") not in expected:
                    found.setdefault(spelt, code_page)
    return found


def _guess(sample: bytes) -> str:
    """Returns the likeliest code page. It is only suggested in an error message, and never used to read."""
    from charset_normalizer import from_bytes  # Only a refusal needs it.

    best = from_bytes(sample, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1251"


def _wrong_encoding_error(spelt: bytes, code_page: str) -> Invalid:
    return Invalid(
        f"the file is not UTF-8, and as Windows-1252 it has '{spelt.decode('cp1252', 'replace')[:40]}'; name its "
        f"encoding with --encoding, such as {code_page} if that is '{spelt.decode(code_page, 'replace')[:40]}', "
        "or cp1252 if it is right"
    )


def _check_windows(file: IO[bytes], expected: Collection[str]) -> None:
    """Raises `Invalid` unless the file, which is not valid UTF-8, is plausibly Windows-1252."""
    others, accepted_words = (
        _other_spellings(expected),
        {word for value in expected for word in _WORDS(value)},
    )
    cells = partial(re.split, rb'\s*[,;\t|":{}]\s*')
    if others:
        # An expected value in another code page identifies that code page, so look for one before guessing.
        for line in _non_ascii_lines(file):
            if known := others.keys() & cells(line):
                raise _wrong_encoding_error(min(known), others[min(known)])
    for line in _non_ascii_lines(file):
        if "\ufffd" not in line.decode(errors="replace"):
            raise Invalid(
                "the file mixes UTF-8 with another encoding; save it again as UTF-8, or name one with --encoding"
            )
        words = {
            word for word in _WORDS(line.decode("cp1252", "replace")) if not word.isascii()
        } - accepted_words
        if odd := [word for word in words if not _looks_western(word)]:
            sample = b"\n".join(islice(_non_ascii_lines(file), 200))
            raise _wrong_encoding_error(min(odd).encode("cp1252", "replace"), _guess(sample))
        if len(accepted_words) < 100_000:
            accepted_words |= words


def encoding_of(file: IO[bytes], named: str, expected: Collection[str] = ()) -> str:
    """Returns the file's encoding, or raises `Invalid` if it cannot be told.

    A byte-order mark decides first, then the encoding that the user `named`, and then the content. The
    whole file is checked, so that a bad byte near its end stops the import before anything is stored.
    `expected` has the texts that bills depend on, such as dimension values with a rate.
    """
    file.seek(0)
    start = file.read(64)
    marked = [encoding for mark, encoding in BYTE_ORDER_MARKS if start.startswith(mark)][:1]
    candidates = marked
    if named and not marked:
        candidates = [named]
    if not candidates and b"\0" in start:
        # Zero bytes mean UTF-16 or UTF-32 without a byte-order mark. Their positions give the byte order.
        order = "be" if start[0::2].count(0) > start[1::2].count(0) else "le"
        candidates = [f"utf-{32 if bytes(3) in start else 16}-{order}"]
    try:
        b"a".decode(named or "ascii", "replace")
    except (LookupError, ValueError):
        raise Invalid(f"'{named[:40]}' is not known", "encoding") from None
    encoding = next((each for each in candidates or ["utf-8", "cp1252"] if _decodes_as(file, each)), None)
    if not candidates and encoding != "utf-8":
        _check_windows(file, expected)
    if encoding is None:
        tried = " or ".join(candidates or ["UTF-8", "Windows-1252"])
        raise Invalid(f"the file is not valid {tried}; name its encoding with --encoding")
    return encoding


def spellings(text: str, code_page: str) -> set[str]:
    """Returns every form in which an earlier import may have stored this text.

    Its accents may be composed or decomposed. Also, version 0.1.0 read every code page as Windows-1252.
    """
    forms = {text, normalize("NFC", text), normalize("NFD", text)}
    with suppress(UnicodeError):
        forms.add(text.encode(code_page or "cp1252").decode("cp1252"))
    return forms
