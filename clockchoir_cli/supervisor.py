"""`clockchoir supervisor`"""

import argparse
import asyncio

from clockchoir.runtime.service import set_up_logging
from clockchoir.runtime.site_file import SiteFile
from clockchoir.runtime.storage import storage_folder
from clockchoir.runtime.systemd import notify
from clockchoir.site.changes import fixed_in_supervisor
from clockchoir.site.loading import require_devices
from clockchoir_cli.options import add_site
from supervisor.service import SupervisorService

add_arguments = add_site


def run(args: argparse.Namespace) -> int:
    site_file = SiteFile(args.site, args.settings, fixed_in_supervisor)
    site = site_file.first_site
    require_devices(site, args.site)
    set_up_logging()
    notify(f"STATUS=designing the gains for {len(site.clocks)} clocks")
    asyncio.run(SupervisorService(site, storage_folder(site, args.site)).run(site_file))
    return 0
