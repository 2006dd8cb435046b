"""The configured Celery app, for the modules that define or send tasks. Importing this loads Celery."""

from celery import Celery
from django.conf import settings
from django.utils.module_loading import import_string

app: Celery = import_string(settings.CELERY_APPLICATION)
