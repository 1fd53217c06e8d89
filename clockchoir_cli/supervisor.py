"""`clockchoir supervisor`"""

import argparse
import asyncio

from clockchoir.runtime.service import set_up_logging
from clockchoir.runtime.storage import storage_folder
from clockchoir.runtime.systemd import notify
from clockchoir.site.loading import load_site, require_devices
from clockchoir_cli.options import add_site
from supervisor.service import SupervisorService

add_arguments = add_site


def run(args: argparse.Namespace) -> int:
    site = load_site(args.site, args.settings)
    require_devices(site, args.site)
    set_up_logging()
    notify(f"STATUS=designing the gains for {len(site.clocks)} clocks")
    asyncio.run(SupervisorService(site, storage_folder(site, args.site)).run())
    return 0
