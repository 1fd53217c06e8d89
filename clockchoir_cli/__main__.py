import sys

from clockchoir_cli.main import main

sys.exit(main())
