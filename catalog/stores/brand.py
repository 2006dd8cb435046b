"""A store's logo and colour, as its pages, emails and PDFs use them."""

import hashlib
import io
from dataclasses import dataclass

from django.conf import settings
from django.urls import reverse

from catalog.foundation.refusals import Invalid
from catalog.stores.models import Logo, Store

USUAL_COLOR = "#4f46e5"
LARGEST_LOGO = 1 << 20
MOST_PIXELS = 4096 * 4096
KEPT_SIZE = (600, 160)
WHITE, BLACK = "#ffffff", "#000000"
# The darkest background of the light pages, and the lightest of the dark ones.
LIGHT_PAGE, DARK_PAGE = "#f4f5f7", "#1e2939"
# WCAG's least contrast for text.
READABLE = 4.5


def _channels(color: str) -> list[int]:
    return list(bytes.fromhex(color[1:]))


def _luminance(color: str) -> float:
    red, green, blue = (
        part / 12.92 if (part := channel / 255) <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4
        for channel in _channels(color)
    )
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def contrast(one: str, other: str) -> float:
    darker, lighter = sorted((_luminance(one), _luminance(other)))
    return (lighter + 0.05) / (darker + 0.05)


def _readable(color: str, page: str, towards: str) -> str:
    pairs = list(zip(_channels(color), _channels(towards), strict=True))
    shades = ("#" + bytes(own + (far - own) * step // 20 for own, far in pairs).hex() for step in range(21))
    return next(shade for shade in shades if contrast(shade, page) >= READABLE)


@dataclass(frozen=True)
class Brand:
    color: str = USUAL_COLOR
    logo_path: str = ""

    @classmethod
    def of(cls, store: Store) -> "Brand":
        logo = store.logo_digest and reverse("logo", args=[store.public_id, store.logo_digest])
        return cls(store.color or USUAL_COLOR, logo)

    @property
    def logo_url(self) -> str:
        return self.logo_path and f"{settings.PUBLIC_URL}{self.logo_path}"

    @property
    def on_color(self) -> str:
        """For the text of a button."""
        return WHITE if contrast(self.color, WHITE) >= READABLE else BLACK

    @property
    def on_light(self) -> str:
        """The colour, darkened until it can be read as text."""
        return _readable(self.color, LIGHT_PAGE, BLACK)

    @property
    def on_dark(self) -> str:
        return _readable(self.color, DARK_PAGE, WHITE)


def _as_png(content: bytes) -> bytes:
    """Drawn anew, so that nothing but its pixels is kept."""
    from PIL import Image, ImageOps  # Few processes ever need it.

    if len(content) > LARGEST_LOGO:
        raise Invalid(f"is larger than {LARGEST_LOGO >> 20} MiB", "logo")
    try:
        image = Image.open(io.BytesIO(content), formats=["PNG", "JPEG", "WEBP"])
        if image.width * image.height > MOST_PIXELS:
            raise Image.DecompressionBombError
        drawn = ImageOps.exif_transpose(image).convert("RGBA")
    except Image.DecompressionBombError:
        raise Invalid(f"has more than {MOST_PIXELS:,} pixels", "logo") from None
    except (OSError, SyntaxError, ValueError):
        raise Invalid("must be a PNG, JPEG or WebP image", "logo") from None
    drawn.thumbnail(KEPT_SIZE)
    drawn.info.clear()
    drawn.save(png := io.BytesIO(), "PNG", optimize=True)
    return png.getvalue()


def keep_logo(store: Store, content: bytes | None) -> None:
    """None removes it. The caller saves the store."""
    if content is None:
        Logo.objects.filter(store=store).delete()
        store.logo_digest = ""
    else:
        png = _as_png(content)
        Logo.objects.update_or_create(store=store, defaults={"png": png})
        store.logo_digest = hashlib.sha256(png).hexdigest()[:16]


def logo_png(store: Store) -> bytes:
    """Empty if it has none."""
    logo = store.logo_digest and Logo.objects.filter(store=store).first()
    return bytes(logo.png) if logo else b""
