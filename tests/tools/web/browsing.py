"""What the tests in Chromium share."""

from playwright.sync_api import expect

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
TABLET = {"viewport": {"width": 768, "height": 1024}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=30_000)


def card(page, name):
    return page.get_by_role("article", name=name, exact=True)


def button(where, name):
    return where.get_by_role("button", name=name, exact=True)
