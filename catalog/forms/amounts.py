"""Numbers as people type them. An amount is typed and shown in major units, and cleaned to minor ones."""

import re
from decimal import Decimal
from typing import Any

from django import forms
from django.core.exceptions import ValidationError

from catalog.currencies import currency_choices, decimals, major_text, money, to_minor
from catalog.numbers import EXACT, plain

_NUMBER = re.compile(r"-?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d+)?|\.\d+)", re.ASCII).fullmatch
LONGEST_NUMBER = 48


def read_number(text: str) -> Decimal:
    """A comma only groups thousands, so a decimal comma is refused and never misread."""
    if len(text) > LONGEST_NUMBER or not _NUMBER(text):
        raise ValidationError(
            f"“{text[:LONGEST_NUMBER]}” is not a number. Write it like 1,234.5, with a point."
        )
    return Decimal(text.replace(",", ""))


def read_rate(text: str, currency: str) -> Decimal:
    """It may be finer than the currency's minor unit."""
    symbol = money(0, currency).rstrip("0. ")
    return to_minor(read_number(text.removeprefix(currency).removeprefix(symbol).strip()), currency)


def read_amount(text: str, currency: str) -> int:
    minor = read_rate(text, currency)
    # Even zeros are refused: whoever writes 1.500 for euros means more than 1.50.
    if len(text.partition(".")[2]) > decimals(currency) and not text.endswith(".00"):
        raise ValidationError(
            f"“{text}” has too many decimals: {currency} has {decimals(currency) or 'none'}."
        )
    return int(minor)


class Affixed(forms.TextInput):
    """With its currency, or another unit, beside it."""

    template_name = "parts/affixed.html"
    unit = ""

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        return super().get_context(name, value, {**(attrs or {}), "inputmode": "decimal"}) | {
            "unit": self.unit
        }


class NumberField(forms.Field):
    widget = Affixed

    def __init__(self, **kwargs: Any) -> None:
        kwargs.pop("min_value", None)  # The action checks it.
        super().__init__(**kwargs)

    def read(self, text: str) -> Any:
        return read_number(text)

    def write(self, number: Decimal | int) -> str:
        return plain(number, grouped=True)

    def to_python(self, value: Any) -> Any:
        text = (self.prepare_value(value) or "").strip()
        return self.read(text) if text else None

    def prepare_value(self, value: Any) -> Any:
        return self.write(value) if isinstance(value, Decimal | int) else value


class CountField(NumberField):
    def read(self, text: str) -> int:
        if "." in text:
            raise ValidationError("Enter a whole number.")
        return int(read_number(text))


class PercentField(NumberField):
    """Cleaned to a fraction."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.widget.unit = "%"

    def read(self, text: str) -> Decimal:
        percent = read_number(text.removesuffix("%").strip())
        if 0 < percent < 1 and not text.endswith("%"):
            raise ValidationError(
                f"Write {plain(percent * 100)} for {plain(percent * 100)}%, or {text}% if you mean that."
            )
        if not 0 <= percent <= 100:
            raise ValidationError("Enter a percentage from 0 to 100.")
        return Decimal(plain(percent.scaleb(-2, EXACT)))

    def write(self, number: Decimal | int) -> str:
        return plain(number * 100) + "%" * (0 < number * 100 < 1)


class InCurrency(forms.Field):
    """`denominate` gives it its currency."""

    currency = "USD"


class MoneyField(NumberField, InCurrency):
    def read(self, text: str) -> Any:
        return read_amount(text, self.currency)

    def write(self, number: Decimal | int) -> str:
        return major_text(number, self.currency, grouped=True)


class RateField(MoneyField):
    def read(self, text: str) -> Decimal:
        return read_rate(text, self.currency)


class Lines(forms.Textarea):
    template_name = "parts/affixed.html"
    unit = ""

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        return super().get_context(name, value, {**(attrs or {}), "rows": 3}) | {"unit": self.unit}


class AmountsField(InCurrency):
    """One on each line, since a comma between them could not be told from a comma within one."""

    widget = Lines

    def to_python(self, value: Any) -> list[int]:
        lines = [line.strip() for line in (self.prepare_value(value) or "").splitlines()]
        if any(re.search(r"\d[,;]? +\S|;", line) for line in lines):
            raise ValidationError("Put each amount on a line of its own.")
        return [read_amount(line, self.currency) for line in lines if line]

    def prepare_value(self, value: Any) -> Any:
        if isinstance(value, list):
            return "\n".join(major_text(amount, self.currency, grouped=True) for amount in value)
        return value


class CurrencyField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=currency_choices, **kwargs)

    def to_python(self, value: Any) -> str:
        return str(super().to_python(value)).upper()


def denominate(form: forms.BaseForm, currency: str) -> None:
    for field in form.fields.values():
        if isinstance(field, InCurrency):
            field.currency = field.widget.unit = currency
