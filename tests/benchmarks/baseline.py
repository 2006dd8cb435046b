"""Settings that serve the baseline view in place of ours, behind the same server and middleware."""

from config.settings import *  # noqa: F403

ROOT_URLCONF = "tests.benchmarks.baseline_view"
