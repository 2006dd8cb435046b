from django import template

from billing.notices.statement import day
from catalog.currencies import money

register = template.Library()
register.filter("day", day)
register.filter("money", money)
