"""Every setting comes from the environment; docs/operating.md lists them."""

import os
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit

import django_stubs_ext

from config.admin_theme import THEME
from config.environment import (
    archive_days,
    archive_place,
    count,
    database,
    flag,
    hosts,
    key,
    keys,
    mail_server,
    origin,
    positive,
    sender,
    setting,
    url_with,
)
from config.installation.data_folder import DataFolder

django_stubs_ext.monkeypatch()

BASE_DIR = Path(__file__).resolve().parent.parent
HOME = DataFolder.from_environment()

SECRET_KEY = os.environ.get("SECRET_KEY") or HOME.key("secret")
ENCRYPTION_KEY = setting("ENCRYPTION_KEY", key, "") or HOME.key("encryption")
SECRET_KEY_FALLBACKS = setting("SECRET_KEY_FALLBACKS", keys, HOME.restored_keys("secret-fallbacks"))
ENCRYPTION_KEY_FALLBACKS = setting(
    "ENCRYPTION_KEY_FALLBACKS", keys, HOME.restored_keys("encryption-fallbacks")
)
DEBUG = setting("DEBUG", flag, "false")

# Addresses

PUBLIC_URL = setting("PUBLIC_URL", origin, "http://127.0.0.1:8000")
ALLOWED_HOSTS = [urlsplit(PUBLIC_URL).hostname, *setting("ALLOWED_HOSTS", hosts, "localhost,127.0.0.1,[::1]")]
CSRF_TRUSTED_ORIGINS = [PUBLIC_URL]
BEHIND_HTTPS_PROXY = PUBLIC_URL.startswith("https://")
TRUSTED_PROXIES = setting("TRUSTED_PROXIES", count, "1" if BEHIND_HTTPS_PROXY else "0")
METRICS_TOKEN = os.environ.get("METRICS_TOKEN", "")
if BEHIND_HTTPS_PROXY:
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = True
    SECURE_REDIRECT_EXEMPT = ["^metrics$"]
    SECURE_HSTS_SECONDS = 365 * 24 * 3600
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True

# Services

DATABASE_URL = os.environ.get("DATABASE_URL") or HOME.database_url
DATABASES = {"default": setting("DATABASE_URL", database, DATABASE_URL)}
DATABASES["default"]["CONN_MAX_AGE"] = None
DATABASES["default"]["OPTIONS"] = {
    "connect_timeout": 5,
    "prepare_threshold": 5,
    **DATABASES["default"]["OPTIONS"],
}
REDIS_URL = setting("REDIS_URL", url_with("redis", "rediss", "unix"), HOME.redis_url)

_mail = setting("EMAIL_URL", mail_server, "")
globals().update(_mail)
SEND_EMAIL = bool(_mail)
EMAIL_TIMEOUT = 20
DEFAULT_FROM_EMAIL = setting("EMAIL_FROM", sender, "") or f"billing@{urlsplit(PUBLIC_URL).hostname}"

WEBHOOK_ALLOW_PRIVATE = setting("WEBHOOK_ALLOW_PRIVATE", flag, "false")
STRIPE_API_BASE = setting("STRIPE_API_BASE", origin, "https://api.stripe.com")
SANDBOX_DELAY_MS = setting("SANDBOX_DELAY_MS", count, "0")

ARCHIVE_TO = setting("ARCHIVE_TO", archive_place, "")
ARCHIVE_AFTER_DAYS = setting("ARCHIVE_AFTER_DAYS", archive_days, "90")

# Limits and sizes

DATA_UPLOAD_MAX_MEMORY_SIZE = setting("MAX_BODY_BYTES", positive, str(8 * 1024 * 1024))
MAX_JSON_DEPTH = setting("MAX_JSON_DEPTH", positive, "32")
MAX_CLOCK_RENEWALS = setting("MAX_CLOCK_RENEWALS", positive, "1000")
RATE_LIMIT_USAGE = setting("RATE_LIMIT_USAGE", positive, "5000")
RATE_LIMIT_API = setting("RATE_LIMIT_API", positive, "200")
RATE_LIMIT_CHECKOUT = setting("RATE_LIMIT_CHECKOUT", positive, "30")
WEB_WORKERS = setting("WEB_WORKERS", positive, str(min(os.cpu_count() or 1, 4)))
WEB_THREADS = setting("WEB_THREADS", positive, str(max(4, min(16, 32 // WEB_WORKERS))))
WEB_PINNING = setting("WEB_PINNING", flag, "true")
WORKER_PROCESSES = setting("WORKER_PROCESSES", positive, str(min(os.cpu_count() or 1, 2)))
WORKER_THREADS = setting("WORKER_THREADS", positive, "16")
SWEEP_SECONDS = setting("SWEEP_SECONDS", positive, "5")

# Django

INSTALLED_APPS = [
    "config",
    "unfold",
    "config.apps.LazyAdminConfig",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django.forms",
    "axes",
    "drf_spectacular_sidecar",
    "catalog.stores",
    "catalog",
    "subscriptions",
    "subscriptions.webhooks",
    "usage",
    "billing",
]
MIDDLEWARE = [
    "config.middleware.answer_probes",
    "config.middleware.identify_request",
    "config.middleware.DatabaseOutage",
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "billing.admin.logins.two_factor.require_second_factor",
    "config.middleware.limit_bodies",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "axes.middleware.AxesMiddleware",
]
API_MIDDLEWARE = [
    "config.middleware.identify_request",
    "config.middleware.ignore_final_slash",
    "django.middleware.security.SecurityMiddleware",
]
ROOT_URLCONF = "config.urls"
CELERY_APPLICATION = "config.celery.app"
WSGI_APPLICATION = "config.wsgi.application"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [BASE_DIR / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ],
        },
    }
]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"
USE_I18N = False
STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True
WHITENOISE_AUTOREFRESH = DEBUG

FORM_RENDERER = "django.forms.renderers.TemplatesSetting"

# The admin

AUTHENTICATION_BACKENDS = ["axes.backends.AxesStandaloneBackend", "django.contrib.auth.backends.ModelBackend"]
REQUIRE_TWO_FACTOR = setting("REQUIRE_TWO_FACTOR", flag, "false")
LOGIN_REDIRECT_URL = "admin:index"
AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=15)
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_RESET_ON_SUCCESS = True
AXES_CLIENT_IP_CALLABLE = "catalog.stores.api.rate_limits.client_address"
AXES_LOCKOUT_TEMPLATE = "pages/locked_out.html"
AXES_ENABLE_ADMIN = False
UNFOLD = THEME

REST_FRAMEWORK = {"UNAUTHENTICATED_USER": None}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"json": {"()": "config.monitoring.logs.JsonFormatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        # A refused request is the caller's business; its answer already says why.
        "django": {"handlers": [], "level": "ERROR"},
        "config.services": {"level": "INFO"},
        "usage.archive": {"level": "INFO"},
        "meterbook.requests": {"level": "INFO" if setting("LOG_REQUESTS", flag, "true") else "WARNING"},
    },
}

# Each turns a delivery into a vendor's body and signature.
WEBHOOK_FORMATS = {"GETPAIDHQ": "billing.compat.getpaidhq.webhooks.translate"}
