"""Checks and normalises the metadata values that meters read.

Spreadsheets and data frames change values when they save a file: `1` becomes `1.0`, and `007` becomes `7`.
A changed value must get the rate that the original would have, or else its row must be refused.
"""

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
from catalog.numbers import decimal_text
from subscriptions.models import Item, Subscription
from usage.importing.encodings import CODE_PAGES
from usage.importing.headings import comparable_name
from usage.importing.row_checks import misnamed_column_error
from usage.importing.values import check_not_rounded, means_no_value, read_number
from usage.ingest.incoming import IncomingEvent

# The words that spreadsheets write for true and false, in various languages.
BOOLEAN_WORDS = {
    **dict.fromkeys(
        ("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar", "prawda", "истина"), "true"
    ),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "fałsz", "ложь"), "false"),
}
AS_WRITTEN_HINT = "correct the file, or give --as-written if it is meant"

_NUMBER = re.compile(r"[+-]?\d{1,30}([.,]\d{1,30})?([eE][+-]?\d\d?)?", re.ASCII).fullmatch
_GROUPED = re.compile(r"\d{1,3}([,. ']\d{3})+").fullmatch
# The two ways of making a spreadsheet keep a value as text: '007 and ="007".
_KEPT_AS_TEXT = re.compile(r"""'(.+)|="(.+)\"""").fullmatch
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_ERROR_CELL = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!)").fullmatch
_FLOATED = re.compile(r"\d+[.,]0+", re.ASCII).fullmatch


def canonical_value(value: str) -> str:
    """Returns one form for all the ways in which a spreadsheet or a data frame may write a value.

    For example, `1.50` and `1,5` both give `1.5`, and `TRUE` and `WAHR` both give `true`.
    """
    if _NUMBER(value):
        return decimal_text(Decimal(value.replace(",", ".")))
    return BOOLEAN_WORDS.get(value.lower()) or normalize("NFC", value.replace("\r\n", "\n"))


def check_not_saved_as_float(text: str, field: str) -> None:
    """Refuses an id such as `1001.0`, which was probably `1001` before a program stored it as a float."""
    if _FLOATED(text):
        raise Invalid(
            f"'{text}' looks like a whole number that was saved as a fraction; {AS_WRITTEN_HINT}", field
        )


def _without_accents(value: str) -> str:
    return (
        normalize("NFKD", value.translate(str.maketrans("ŁłĐđİı", "LlDdIi")))
        .encode("ascii", "ignore")
        .decode()
    )


def _is_damaged(value: str, rated: str) -> bool:
    """Returns whether `value` could be `rated` after a spreadsheet or a wrong encoding has changed it."""
    if canonical_value(value) == canonical_value(rated):
        return True
    if " ".join(value.translate(_INVISIBLE).split()) == rated:
        return True
    if kept := _KEPT_AS_TEXT(value):
        return (kept[1] or kept[2]) == rated
    if _GROUPED(value):
        return re.sub(r"\D", "", value) == rated
    if rated.isascii():
        return False
    # A code page that lacks a letter writes a question mark instead, or the letter without its accent.
    lossy = "".join(
        re.escape(letter) if letter.isascii() else f"[?\ufffd{letter}{re.escape(_without_accents(letter))}]"
        for letter in rated
    )
    if re.fullmatch(lossy, value):
        return True
    return value in _misread(rated)


@lru_cache(maxsize=1000)
def _misread(value: str) -> frozenset[str]:
    """Returns the texts that `value` can become when it is written in one encoding and read in another."""
    forms = set()
    for written in ("utf-8", "cp1252", *CODE_PAGES):
        with suppress(UnicodeError):
            spelt = value.encode(written)
            forms |= {spelt.decode(read, "replace") for read in ("cp1252", "latin-1", *CODE_PAGES)}
    return frozenset(forms)


def _rated_form(value: str, rated: frozenset[str], key: str) -> str:
    """Returns the value in `rated` that `value` certainly stands for, or `value` itself if it resembles
    none.

    Raises `Invalid` if it resembles a rated value, but might also be meant as it is.
    """
    if value in rated:
        return value
    like = sorted(each for each in rated if _is_damaged(value, each))
    # `1.0` can only have been `1`. But `7` may really be `7`, and not a damaged `007`.
    if len(like) == 1 and normalize("NFC", like[0]) == canonical_value(value):
        return like[0]
    if like:
        raise Invalid(
            f"'{value[:40]}' has no rate, but looks like '{like[0]}' saved again; {AS_WRITTEN_HINT}", key
        )
    return value


def _billed_values(price: Price) -> Iterable[str]:
    """Returns the metadata values that decide what the price bills: its filter's values, or its rated
    values.
    """
    if price.meter and price.slice:
        return price.meter.filters[price.slice.index]["values"]  # type: ignore[no-any-return]
    return price.dimension_rates


def _dimension_keys(meter: Meter) -> list[str]:
    return [meter.dimension_key, *(each["field"] for each in meter.filters)]


class MeterKeys:
    """The metadata keys that a store's meters read, and the values that its prices have rates for."""

    def __init__(self, store_id: int) -> None:
        self.store_id = store_id
        self.meters: dict[str, list[Meter]] = defaultdict(list)
        for meter in Meter.objects.filter(store=store_id).order_by("pk"):
            self.meters[meter.event_name].append(meter)
        # By (event name, metadata key): the prices that have rates by that key, or that filter on it.
        self.prices: dict[tuple[str, str], list[Price]] = defaultdict(list)
        for price in (
            Price.objects.filter(store=store_id)
            .exclude(dimension_table={}, filter_field="")
            .select_related("meter")
        ):
            assert price.meter
            self.prices[price.meter.event_name, price.filter_field or price.meter.dimension_key].append(price)
        # Rows repeat their values, so these lookups are cached for the length of the import.
        self._resembles_rated: Callable[[str, str, str], bool] = lru_cache(10_000)(self._find_resembles_rated)
        self._rated: Callable[..., frozenset[str]] = lru_cache(10_000)(self._find_rated)
        self._is_similar_heading: Callable[[str, str], bool] = lru_cache(10_000)(
            lambda heading, key: (
                comparable_name(re.split(r"[./:\[]|__", heading)[-1]) == comparable_name(key)
                or bool(get_close_matches(comparable_name(heading), [comparable_name(key)], cutoff=0.85))
            )
        )
        self._distinctive_values: Callable[[str, str], frozenset[str]] = lru_cache(1000)(
            self._find_distinctive_values
        )
        self._keys_read_by = lru_cache(1000)(self._find_keys_read_by)

    @cached_property
    def names(self) -> set[str]:
        """Returns every metadata key that any of the store's meters reads."""
        meters = [meter for same_name in self.meters.values() for meter in same_name]
        return {
            key for meter in meters for key in (meter.value_key, *_dimension_keys(meter), meter.customer_key)
        } - {""}

    @property
    def billing_texts(self) -> set[str]:
        """Returns the texts that a bill can depend on: rated values, metadata keys and event names."""
        rated = {
            value for prices in self.prices.values() for price in prices for value in _billed_values(price)
        }
        return rated | self.names | set(self.meters)

    def _find_distinctive_values(self, name: str, key: str) -> frozenset[str]:
        """Returns the rated values that another column would not have by chance: all but numbers and
        booleans.
        """
        rated = {each for price in self.prices[name, key] for each in _billed_values(price)}
        return frozenset(each for each in rated if not (_NUMBER(each) or each.lower() in BOOLEAN_WORDS))

    def _contains_dimension(self, name: str, key: str, cell: str) -> bool:
        """Returns whether another column's cell is a rated value, or has text such as `key=value` in it."""
        if cell in self._distinctive_values(name, key):
            return True
        key, cell = key.lower(), cell.lower()
        return key in cell and bool(re.search(rf"(?<!\w){re.escape(key)}[\\\"']*\s*[:=]", cell))

    def _find_resembles_rated(self, name: str, key: str, value: str) -> bool:
        """Returns whether `value` could be a damaged form of some other value that has a rate in this
        store.
        """
        rated = {each for price in self.prices[name, key] for each in _billed_values(price)}
        return any(_is_damaged(value, each) for each in rated - {value})

    def _find_rated(
        self, name: str, key: str, subscription: str, customer: str, external: str
    ) -> frozenset[str]:
        """Returns the rated values of the prices on the row's own subscriptions, or of all prices if it has
        none.
        """
        of_customer = Q(customer__public_id=customer) if customer else Q(customer__external_id=external)
        subscriptions = Subscription.objects.filter(
            Q(public_id=subscription) if subscription else of_customer, store=self.store_id
        )
        products = {each for pair in subscriptions.values_list("product", "next_product") for each in pair}
        items = set(Item.objects.filter(subscription__in=subscriptions).values_list("price", flat=True))
        prices = self.prices[name, key]
        own = [
            each for each in prices if each.pk in items or (each.product_id in products and not each.interval)
        ]
        return frozenset(value for price in (own if products else prices) for value in _billed_values(price))

    def _normalize_dimension(
        self, reading: IncomingEvent, metadata: dict[str, str], key: str, settled: Iterable[str]
    ) -> None:
        """Corrects the value under `key`, in place, or raises `Invalid` if the row might get the wrong
        rate.

        A row may lack the key, unless another column seems to have the value. `settled` lists the columns
        that the user has confirmed as plain metadata.
        """
        if key not in metadata:
            for heading in metadata.keys() - settled - self.names:
                if self._is_similar_heading(heading, key) or self._contains_dimension(
                    reading.event_name, key, metadata[heading]
                ):
                    raise misnamed_column_error(key, heading)
        elif _ERROR_CELL(metadata[key]):
            raise Invalid(f"'{metadata[key]}' is a spreadsheet's error; {AS_WRITTEN_HINT}", key)
        elif self._resembles_rated(reading.event_name, key, metadata[key]):
            names = (reading.subscription_id, reading.customer_id, reading.external_customer_id)
            metadata[key] = _rated_form(metadata[key], self._rated(reading.event_name, key, *names), key)

    def _find_keys_read_by(self, name: str) -> tuple[set[str], set[tuple[str, str]]]:
        """Returns the keys that decide this event name's rates, and each of its (value key, aggregation)
        pairs.
        """
        meters = self.meters.get(name, ())
        dimensions = {key for meter in meters for key in _dimension_keys(meter) if (name, key) in self.prices}
        return dimensions, {(meter.value_key, meter.aggregation) for meter in meters}

    def normalize_values(self, reading: IncomingEvent, decimal_mark: str, settled: Iterable[str]) -> None:
        """Normalises, in place, each metadata value that the event's meter reads.

        Raises `Invalid` if a value looks damaged and its original cannot be known.
        """
        metadata, (dimensions, values) = reading.metadata or {}, self._keys_read_by(reading.event_name)
        for key in dimensions:
            self._normalize_dimension(reading, metadata, key, settled)
        for key, aggregation in values:
            if key not in metadata:
                continue
            if means_no_value(metadata[key]):
                raise Invalid(
                    f"'{metadata[key]}' looks like a word for an empty cell; {AS_WRITTEN_HINT}", key
                )
            if aggregation == Meter.Aggregation.UNIQUE_COUNT:
                check_not_rounded(metadata[key], key)
                check_not_saved_as_float(metadata[key], key)
                metadata[key] = normalize("NFC", metadata[key])
            elif aggregation != Meter.Aggregation.COUNT:
                try:
                    metadata[key] = decimal_text(read_number(metadata[key], decimal_mark))
                except Invalid as refusal:
                    raise Invalid(refusal.message, key) from None
