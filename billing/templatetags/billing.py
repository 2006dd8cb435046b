"""The filters that a template gets with `{% load billing %}`."""

from django import template

from billing.notices.statement import format_day
from catalog.currencies import money
from catalog.foundation.formats.display_names import display_name
from catalog.stores.audit import field_in_words

register = template.Library()
register.filter("day", format_day)
register.filter("money", money)
register.filter("name_of", display_name)
register.filter("read_only", field_in_words)
