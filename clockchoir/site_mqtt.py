"""The `[mqtt]` table of a site file."""

from urllib.parse import urlsplit

from pydantic import field_validator

from clockchoir.schema import Table


class Mqtt(Table):
    url: str = "mqtt://127.0.0.1:1883"

    @field_validator("url")
    @classmethod
    def _is_broker(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("it holds a user name or password; keep credentials out of the site file")
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or parts.path.strip("/") or parts.query:
            raise ValueError(f"{url!r} is not a broker; write mqtt://HOST:PORT or mqtts://HOST:PORT")
        return url
