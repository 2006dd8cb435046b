"""The filters that a template gets with `{% load billing %}`."""

from django import template

from billing.notices.statement import day
from catalog.currencies import money
from catalog.foundation.names import name_of
from catalog.stores.audit import field_in_words

register = template.Library()
register.filter("day", day)
register.filter("money", money)
register.filter("name_of", name_of)
register.filter("read_only", field_in_words)
