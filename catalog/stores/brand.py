"""A store's logo and colour, as its pages, emails and PDFs use them."""

import hashlib
import io
from dataclasses import dataclass

from django.conf import settings
from django.urls import reverse

from catalog.foundation.refusals import Invalid
from catalog.stores.models import Logo, Store

DEFAULT_COLOR = "#4f46e5"
# The limits on an uploaded logo, in bytes and in pixels.
MAX_LOGO_BYTES = 1 << 20
MAX_LOGO_PIXELS = 4096 * 4096
# A logo is scaled down to fit this width and height before it is stored.
STORED_LOGO_SIZE = (600, 160)
WHITE, BLACK = "#ffffff", "#000000"
# The hardest backgrounds to read text on: the light theme's darkest, and the dark theme's lightest.
LIGHT_PAGE, DARK_PAGE = "#f4f5f7", "#1e2939"
# The lowest contrast ratio that the WCAG accessibility guidelines allow for text.
MIN_TEXT_CONTRAST = 4.5


def _channels(color: str) -> list[int]:
    return list(bytes.fromhex(color[1:]))


def _linear(channel: int) -> float:
    """Converts an sRGB channel, from 0 to 255, to linear light, from 0 to 1."""
    share = channel / 255
    return share / 12.92 if share <= 0.04045 else ((share + 0.055) / 1.055) ** 2.4


def _luminance(color: str) -> float:
    """Returns a colour's relative luminance, as WCAG defines it."""
    red, green, blue = (_linear(channel) for channel in _channels(color))
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def contrast(one: str, other: str) -> float:
    """Returns the WCAG contrast ratio of two colours, from 1 for equal ones to 21 for black and white."""
    darker, lighter = sorted((_luminance(one), _luminance(other)))
    return (lighter + 0.05) / (darker + 0.05)


def _blend(color: str, towards: str, twentieths: int) -> str:
    """Returns the colour that lies so many twentieths of the way from `color` to `towards`."""
    pairs = zip(_channels(color), _channels(towards), strict=True)
    return "#" + bytes(start + (end - start) * twentieths // 20 for start, end in pairs).hex()


def _readable(color: str, page: str, towards: str) -> str:
    """Blends a colour towards black or white, just far enough to be readable on the background `page`."""
    shades = (_blend(color, towards, twentieths) for twentieths in range(21))
    return next(shade for shade in shades if contrast(shade, page) >= MIN_TEXT_CONTRAST)


@dataclass(frozen=True)
class Brand:
    """A store's colour and logo, with the readable text colours that follow from that colour."""

    color: str = DEFAULT_COLOR
    # The path of the logo's URL, or empty if the store has no logo.
    logo_path: str = ""

    @classmethod
    def of(cls, store: Store) -> "Brand":
        logo_path = reverse("logo", args=[store.public_id, store.logo_digest]) if store.logo_digest else ""
        return cls(store.color or DEFAULT_COLOR, logo_path)

    @property
    def logo_url(self) -> str:
        return f"{settings.PUBLIC_URL}{self.logo_path}" if self.logo_path else ""

    @property
    def on_color(self) -> str:
        """Returns white or black, for text on the brand's colour, as on a button."""
        return WHITE if contrast(self.color, WHITE) >= MIN_TEXT_CONTRAST else BLACK

    @property
    def on_light(self) -> str:
        """Returns the brand's colour, darkened until it is readable as text on a light page."""
        return _readable(self.color, LIGHT_PAGE, BLACK)

    @property
    def on_dark(self) -> str:
        """Returns the brand's colour, lightened until it is readable as text on a dark page."""
        return _readable(self.color, DARK_PAGE, WHITE)


def _as_png(content: bytes) -> bytes:
    """Re-encodes an uploaded image as a small PNG, so that nothing but its pixels is kept."""
    from PIL import Image, ImageOps  # Imported here, because few processes ever need it.

    if len(content) > MAX_LOGO_BYTES:
        raise Invalid(f"is larger than {MAX_LOGO_BYTES >> 20} MiB", "logo")
    try:
        image = Image.open(io.BytesIO(content), formats=["PNG", "JPEG", "WEBP"])
        if image.width * image.height > MAX_LOGO_PIXELS:
            raise Image.DecompressionBombError
        drawn = ImageOps.exif_transpose(image).convert("RGBA")
    except Image.DecompressionBombError:
        raise Invalid(f"has more than {MAX_LOGO_PIXELS:,} pixels", "logo") from None
    except (OSError, SyntaxError, ValueError):
        raise Invalid("must be a PNG, JPEG or WebP image", "logo") from None
    drawn.thumbnail(STORED_LOGO_SIZE)
    drawn.info.clear()
    png = io.BytesIO()
    drawn.save(png, "PNG", optimize=True)
    return png.getvalue()


def set_logo(store: Store, content: bytes | None) -> None:
    """Stores an uploaded image as the store's logo, or removes the logo if `content` is None.

    It also sets `store.logo_digest`, so the caller must save the store.
    """
    if content is None:
        Logo.objects.filter(store=store).delete()
        store.logo_digest = ""
    else:
        png = _as_png(content)
        Logo.objects.update_or_create(store=store, defaults={"png": png})
        store.logo_digest = hashlib.sha256(png).hexdigest()[:16]


def logo_png(store: Store) -> bytes:
    """Returns the store's logo as a PNG, or empty bytes if the store has no logo."""
    if not store.logo_digest:
        return b""
    logo = Logo.objects.filter(store=store).first()
    return bytes(logo.png) if logo else b""
