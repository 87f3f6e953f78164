"""The `?name=value` options of a node URL. No error here repeats a value that could be a secret."""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote

from ecstore.util.text import did_you_mean

NO_CREDENTIALS = (
    "a node URL must not hold credentials; "
    "set them in the environment, or name an AWS profile with ?profile=NAME"
)

_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|signature|auth", re.IGNORECASE)


def parse_options(
    query: str, known: Sequence[str], *, no_credentials: str = NO_CREDENTIALS
) -> dict[str, str]:
    """Parse `a=1&b=2`, refusing credentials and unknown, repeated or empty options."""
    pairs = [item.partition("=") for item in query.split("&") if item]
    if any(_SECRET_OPTION.search(unquote(name)) for name, _, _ in pairs if name not in known):
        raise ValueError(no_credentials)
    options: dict[str, str] = {}
    for name, equals, quoted in pairs:
        value = unquote(quoted)
        if not equals and name not in known:
            raise ValueError(f"node options are written ?name=value; known: {', '.join(known)}")
        if name not in known:
            hint = did_you_mean(name, known) or f"known: {', '.join(known)}"
            raise ValueError(f"unknown node option {name!r}; {hint}")
        if name in options:
            raise ValueError(f"the node option {name!r} is given twice; keep one")
        if not value.strip() or not value.isprintable():
            raise ValueError(f"the node option {name!r} needs a value of printable characters")
        if "?" in quoted:
            raise ValueError(f"the node option {name!r} holds a '?'; separate options with '&'")
        options[name] = value
    return options


def format_options(options: Mapping[str, str]) -> str:
    """The inverse of `parse_options`, with the leading `?` if there are any."""
    query = "&".join(f"{name}={quote(value, safe=':/[]')}" for name, value in options.items())
    return f"?{query}" if query else ""
