"""The nodes' URLs, and which proxy the environment names for each. The rules are the node's own."""

import ipaddress
import re
from collections.abc import Mapping
from contextlib import suppress

import httpx

from .errors import InvalidArgumentError


def http_url(text: str) -> httpx.URL | None:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text)
        is_host = re.fullmatch(rb"[-\w.:]+", url.raw_host)
        if url.scheme in ("http", "https") and is_host and 0 <= (url.port or 0) < 1 << 16:
            return url
    return None


def node_url(text: str) -> httpx.URL:
    url = http_url(text.strip())
    # Neither error repeats what may be a password.
    if "@" in text:
        raise InvalidArgumentError("a URL with a user name or password is not supported")
    if url is None or "?" in text or "#" in text:
        shown = text.partition("?")[0]
        raise InvalidArgumentError(f"{shown!r} is not a URL such as http://127.0.0.1:7400")
    return url


def address_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_this_machine(host: str) -> bool:
    if address := address_of(host):
        return address.is_loopback or address.is_unspecified
    return host.rpartition(".")[2] == "localhost"


def is_exempt(host: str, port: int, entry: str) -> bool:
    pattern = entry.removesuffix(f":{port}").lstrip("*.").strip("[]").lower()
    if entry == "*":
        return True
    if address := address_of(host):
        with suppress(ValueError):
            return address in ipaddress.ip_network(pattern, strict=False)
        return False
    return f".{host}".endswith(f".{pattern}")


def proxy_for(url: httpx.URL, environment: Mapping[str, str]) -> httpx.URL | None:
    def first(*names: str) -> tuple[str, str]:
        found = ((name, environment.get(name, "").strip()) for name in names)
        return next((pair for pair in found if pair[1]), ("", ""))

    names = [f"{url.scheme}_proxy", f"{url.scheme.upper()}_PROXY"]
    # In a CGI program, the caller's `Proxy` header sets HTTP_PROXY.
    if url.scheme == "http" and "REQUEST_METHOD" in environment:
        names.pop()
    name, value = first(*names)
    host, port = url.host.rstrip("."), url.port or (443 if url.scheme == "https" else 80)
    entries = first("no_proxy", "NO_PROXY")[1].replace(",", " ").split()
    if not value or is_this_machine(host) or any(is_exempt(host, port, e) for e in entries):
        return None
    if proxy := http_url(value if "://" in value else f"http://{value}"):
        return proxy
    raise InvalidArgumentError(
        f"{name} is not an http or https URL such as http://proxy.example.com:3128"
    )
