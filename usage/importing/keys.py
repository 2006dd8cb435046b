"""The metadata that meters read. A value that was saved again must reach the rate that its clean twin would."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from difflib import get_close_matches
from functools import cached_property, lru_cache
from unicodedata import normalize

from django.db.models import Q

from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price
from catalog.numbers import plain
from subscriptions.models import Item, Subscription
from usage.importing.encodings import CODE_PAGES
from usage.importing.headings import squeezed
from usage.importing.slips import looks_meant_for
from usage.importing.values import check_not_rounded, means_no_value, read_number
from usage.ingest.readings import Reading

TRUTHS = {
    **dict.fromkeys(
        ("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar", "prawda", "истина"), "true"
    ),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "fałsz", "ложь"), "false"),
}
AS_WRITTEN = "correct the file, or give --as-written if it is meant"

_NUMBER = re.compile(r"[+-]?\d{1,30}([.,]\d{1,30})?([eE][+-]?\d\d?)?", re.ASCII).fullmatch
_GROUPED = re.compile(r"\d{1,3}([,. ']\d{3})+").fullmatch
_KEPT_AS_TEXT = re.compile(r"""'(.+)|="(.+)\"""").fullmatch
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_ERROR_CELL = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!)").fullmatch
_FLOATED = re.compile(r"\d+[.,]0+", re.ASCII).fullmatch


def as_saved_again(value: str) -> str:
    """One form for all that a spreadsheet or a data frame makes of a value: 1.50 and 1,5, or true and TRUE."""
    if _NUMBER(value):
        return plain(Decimal(value.replace(",", ".")))
    return TRUTHS.get(value.lower()) or normalize("NFC", value.replace("\r\n", "\n"))


def check_not_floated(text: str, field: str) -> None:
    if _FLOATED(text):
        raise Invalid(f"'{text}' looks like a whole number that was saved as a fraction; {AS_WRITTEN}", field)


def _without_accents(value: str) -> str:
    return (
        normalize("NFKD", value.translate(str.maketrans("ŁłĐđİı", "LlDdIi")))
        .encode("ascii", "ignore")
        .decode()
    )


def _is_damaged(value: str, rated: str) -> bool:
    """Whether `value` is what saving `rated` in a wrong way leaves of it."""
    if as_saved_again(value) == as_saved_again(rated):
        return True
    if " ".join(value.translate(_INVISIBLE).split()) == rated:
        return True
    if kept := _KEPT_AS_TEXT(value):
        return (kept[1] or kept[2]) == rated
    if _GROUPED(value):
        return re.sub(r"\D", "", value) == rated
    if rated.isascii():
        return False
    # A code page that lacks a letter has a question mark for it, or the letter without its accent.
    lossy = "".join(
        re.escape(letter) if letter.isascii() else f"[?\ufffd{letter}{re.escape(_without_accents(letter))}]"
        for letter in rated
    )
    if re.fullmatch(lossy, value):
        return True
    return value in _misread(rated)


@lru_cache(maxsize=1000)
def _misread(value: str) -> frozenset[str]:
    """What it becomes when it is written in one encoding and read in another."""
    forms = set()
    for written in ("utf-8", "cp1252", *CODE_PAGES):
        with suppress(UnicodeError):
            spelt = value.encode(written)
            forms |= {spelt.decode(read, "replace") for read in ("cp1252", "latin-1", *CODE_PAGES)}
    return frozenset(forms)


def _rated_form(value: str, rated: frozenset[str], key: str) -> str:
    """The value with a rate that this one is, or else itself."""
    if value in rated:
        return value
    like = sorted(each for each in rated if _is_damaged(value, each))
    # 1.0 can only have been 1. But 7 may be itself, and not 007.
    if len(like) == 1 and normalize("NFC", like[0]) == as_saved_again(value):
        return like[0]
    if like:
        raise Invalid(
            f"'{value[:40]}' has no rate, but looks like '{like[0]}' saved again; {AS_WRITTEN}", key
        )
    return value


def _values(price: Price) -> Iterable[str]:
    """Those that decide what it bills."""
    if price.meter and price.slice:
        return price.meter.filters[price.slice.index]["values"]  # type: ignore[no-any-return]
    return price.dimension_rates


def _dimensions(meter: Meter) -> list[str]:
    return [meter.dimension_key, *(each["field"] for each in meter.filters)]


class MeterKeys:
    def __init__(self, store_id: int) -> None:
        self.store_id = store_id
        self.meters: dict[str, list[Meter]] = defaultdict(list)
        for meter in Meter.objects.filter(store=store_id).order_by("pk"):
            self.meters[meter.event_name].append(meter)
        # By event name and metadata key: each price that has rates by it, or filters on it.
        self.prices: dict[tuple[str, str], list[Price]] = defaultdict(list)
        for price in (
            Price.objects.filter(store=store_id)
            .exclude(dimension_table={}, filter_field="")
            .select_related("meter")
        ):
            assert price.meter
            self.prices[price.meter.event_name, price.filter_field or price.meter.dimension_key].append(price)
        self._matters: Callable[[str, str, str], bool] = lru_cache(10_000)(self._find_matters)
        self._rated: Callable[..., frozenset[str]] = lru_cache(10_000)(self._find_rated)
        self._near: Callable[[str, str], bool] = lru_cache(10_000)(
            lambda heading, key: (
                squeezed(re.split(r"[./:\[]|__", heading)[-1]) == squeezed(key)
                or bool(get_close_matches(squeezed(heading), [squeezed(key)], cutoff=0.85))
            )
        )
        self._words: Callable[[str, str], frozenset[str]] = lru_cache(1000)(self._find_words)
        self._read_by = lru_cache(1000)(self._find_read_by)

    @cached_property
    def names(self) -> set[str]:
        meters = [meter for namesakes in self.meters.values() for meter in namesakes]
        return {
            key for meter in meters for key in (meter.value_key, *_dimensions(meter), meter.customer_key)
        } - {""}

    @property
    def expected(self) -> set[str]:
        """The texts that a bill can rest on."""
        rated = {value for prices in self.prices.values() for price in prices for value in _values(price)}
        return rated | self.names | set(self.meters)

    def _find_words(self, name: str, key: str) -> frozenset[str]:
        """The rated values that no column would hold by chance, as it might a number or a truth."""
        rated = {each for price in self.prices[name, key] for each in _values(price)}
        return frozenset(each for each in rated if not (_NUMBER(each) or each.lower() in TRUTHS))

    def _holds(self, name: str, key: str, cell: str) -> bool:
        """Whether another column's cell is a rated value, or has the key and a value packed into it."""
        if cell in self._words(name, key):
            return True
        key, cell = key.lower(), cell.lower()
        return key in cell and bool(re.search(rf"(?<!\w){re.escape(key)}[\\\"']*\s*[:=]", cell))

    def _find_matters(self, name: str, key: str, value: str) -> bool:
        rated = {each for price in self.prices[name, key] for each in _values(price)}
        return any(_is_damaged(value, each) for each in rated - {value})

    def _find_rated(
        self, name: str, key: str, subscription: str, customer: str, external: str
    ) -> frozenset[str]:
        """Of the prices that the row's own subscriptions have."""
        whose = Q(customer__public_id=customer) if customer else Q(customer__external_id=external)
        theirs = Subscription.objects.filter(
            Q(public_id=subscription) if subscription else whose, store=self.store_id
        )
        products = {each for pair in theirs.values_list("product", "next_product") for each in pair}
        items = set(Item.objects.filter(subscription__in=theirs).values_list("price", flat=True))
        prices = self.prices[name, key]
        own = [
            each for each in prices if each.pk in items or (each.product_id in products and not each.interval)
        ]
        return frozenset(value for price in (own if products else prices) for value in _values(price))

    def _settle_dimension(
        self, reading: Reading, metadata: dict[str, str], key: str, settled: Iterable[str]
    ) -> None:
        if key not in metadata:
            for heading in metadata.keys() - settled - self.names:
                if self._near(heading, key) or self._holds(reading.event_name, key, metadata[heading]):
                    raise looks_meant_for(key, heading)
        elif _ERROR_CELL(metadata[key]):
            raise Invalid(f"'{metadata[key]}' is a spreadsheet's error; {AS_WRITTEN}", key)
        elif self._matters(reading.event_name, key, metadata[key]):
            names = (reading.subscription_id, reading.customer_id, reading.external_customer_id)
            metadata[key] = _rated_form(metadata[key], self._rated(reading.event_name, key, *names), key)

    def _find_read_by(self, name: str) -> tuple[set[str], set[tuple[str, str]]]:
        """The keys that decide its rates, and those that hold its value, each with the aggregation."""
        namesakes = self.meters.get(name, ())
        dimensions = {key for meter in namesakes for key in _dimensions(meter) if (name, key) in self.prices}
        return dimensions, {(meter.value_key, meter.aggregation) for meter in namesakes}

    def settle(self, reading: Reading, decimal_mark: str, settled: Iterable[str]) -> None:
        """Gives each value that a meter reads its clean form. Raises Invalid where that cannot be known."""
        metadata, (dimensions, values) = reading.metadata or {}, self._read_by(reading.event_name)
        for key in dimensions:
            self._settle_dimension(reading, metadata, key, settled)
        for key, aggregation in values:
            if key not in metadata:
                continue
            if means_no_value(metadata[key]):
                raise Invalid(f"'{metadata[key]}' looks like a word for an empty cell; {AS_WRITTEN}", key)
            if aggregation == Meter.Aggregation.UNIQUE_COUNT:
                check_not_rounded(metadata[key], key)
                check_not_floated(metadata[key], key)
                metadata[key] = normalize("NFC", metadata[key])
            elif aggregation != Meter.Aggregation.COUNT:
                try:
                    metadata[key] = plain(read_number(metadata[key], decimal_mark))
                except Invalid as refusal:
                    raise Invalid(refusal.message, key) from None
