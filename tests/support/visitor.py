"""A customer or an operator at a page, without a browser: forms are posted with their CSRF token."""

import re

import requests


class Visitor(requests.Session):
    def __init__(self):
        super().__init__()
        self.trust_env = False

    def submit(self, url, fields=None, follow=True, **options):
        if "csrftoken" not in self.cookies:
            self.get(url)
        return self.post(
            url,
            {"csrfmiddlewaretoken": self.cookies["csrftoken"], **(fields or {})},
            allow_redirects=follow,
            **options,
        )


def link_in(text):
    return re.search(r"http://\S+", text)[0]
