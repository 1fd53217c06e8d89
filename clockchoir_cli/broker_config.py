"""`clockchoir broker-config`"""

import argparse
import contextlib
import ipaddress
import os
import shutil
import sys
from pathlib import Path

from clockchoir.broker import credentials, mosquitto
from clockchoir.errors import UnavailableError, UsageError
from clockchoir.site.document import refusal, suggest
from clockchoir.site.loading import load_site
from clockchoir.site.tables import Site
from clockchoir_cli.options import add_site, make_folder

_NAMES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_site(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="where Mosquitto will read its files")
    listen = "the IP address to listen on (default: loopback if mqtt.url is local, otherwise all)"
    add("--listen", type=ipaddress.ip_address, metavar="ADDRESS", help=listen)
    add("--renew", action="append", default=[], metavar="NAME", help="give that client a new password")


def _check(site: Site, args: argparse.Namespace, folder: Path) -> None:
    mqtt, names = site.mqtt, mosquitto.clients(site)
    if mqtt.login == "none":
        need = 'an access list needs to know its clients; set it to "password" or "certificate"'
        raise refusal(args.site, [f'mqtt.login is "none", but {need}'])
    if mqtt.login == "certificate" and not mqtt.ca_file:
        raise refusal(args.site, ["mqtt.ca_file is missing; name the authority that signs the clients"])
    for name in args.renew:
        if mqtt.login != "password":
            raise UsageError("--renew is for passwords; renew a certificate with deploy/issue-certificate")
        if name not in names:
            raise UsageError(f"--renew {name}: the site has no such client; {suggest(name, names)}")
    if not str(folder).isprintable() or str(folder) != str(folder).strip():
        raise UsageError(f"--out {str(folder)!r}: Mosquitto could not read that name; choose another")
    for name in (mosquitto.CONFIGURATION, mosquitto.ACCESS_LIST, mosquitto.PASSWORDS):
        path = folder / name
        if path.exists() and not path.read_bytes().startswith(mosquitto.HEADING.encode()):
            raise UsageError(f"{path} was not written by this command; give --out a folder of its own")


def _give_to_broker(path: Path) -> None:
    """Mosquitto gives up root before it reads its files."""
    if os.geteuid() == 0 and path.exists():
        with contextlib.suppress(LookupError):
            shutil.chown(path, "mosquitto", "mosquitto")


def _write(path: Path, text: str, mode: int, *, for_broker: bool = False) -> None:
    """All at once, and never readable by more people than it will be in the end."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    draft.touch(mode, exist_ok=False)
    draft.write_text(text, encoding="utf-8")
    if for_broker:
        _give_to_broker(draft)
    draft.replace(path)


def _write_passwords(site: Site, table: Path, renew: list[str]) -> list[str]:
    """Returns the clients that have a new one. One whose file was moved to its host keeps its entry."""
    lines = table.read_text(errors="replace").splitlines() if table.exists() else []
    known = dict(line.split(":", 1) for line in lines if ":" in line)
    entries, renewed = [], []
    for name in mosquitto.clients(site):
        path = Path(site.mqtt.credentials, name, credentials.PASSWORD)
        if name in renew or not (path.exists() or name in known):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            _write(path, f"{mosquitto.new_password()}\n", 0o600)
            renewed.append(name)
        hashed = mosquitto.hash_password(credentials.read_password(path)) if path.exists() else known[name]
        entries.append(f"{name}:{hashed}\n")
    _write(table, mosquitto.HEADING + "".join(entries), 0o600, for_broker=True)
    return renewed


def _write_all(site: Site, args: argparse.Namespace, folder: Path) -> None:
    mqtt = site.mqtt
    table = folder / mosquitto.PASSWORDS
    if mqtt.login == "password" and (names := _write_passwords(site, table, args.renew)):
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        print(f"New passwords for {', '.join(names[:_NAMES_SHOWN])}{more}.")
        print(f"Copy each one's folder in {mqtt.credentials} to the host that needs it, and to no other.")
    local = "127.0.0.1" if mqtt.host.startswith("localhost") else mqtt.host
    address = str(args.listen) if args.listen else local if mqtt.is_local else None
    _write(folder / mosquitto.ACCESS_LIST, mosquitto.access_list(site), 0o600, for_broker=True)
    _write(folder / mosquitto.CONFIGURATION, mosquitto.configuration(site, folder, address), 0o644)
    print(f"Wrote {folder / mosquitto.CONFIGURATION} and its access list; reload or restart Mosquitto.")
    if mqtt.uses_tls:
        _give_to_broker(folder / mosquitto.KEY)
        for name in (mosquitto.CERTIFICATE, mosquitto.KEY):
            if not (folder / name).exists():
                print(f"Mosquitto also needs {folder / name}; deploy/issue-certificate makes it.")


def run(args: argparse.Namespace) -> int:
    site, folder = load_site(args.site, args.settings), args.out.absolute()
    try:
        _check(site, args, folder)
        _write_all(site, args, make_folder(folder))
    except OSError as error:
        raise UnavailableError(
            f"cannot use {error.filename or folder}: {error.strerror}; "
            "run as root, or change --out and mqtt.credentials"
        ) from None
    if warning := site.mqtt.warning:
        print(f"clockchoir: warning: {warning}", file=sys.stderr)
    return 0
