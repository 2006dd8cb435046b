"""Settings for the control run: the same product, but ingest takes no lock."""

from config.settings import *  # noqa: F403

ROOT_URLCONF = "tests.drills.no_lock_urls"
