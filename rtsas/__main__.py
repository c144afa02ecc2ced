import sys

from rtsas.cli.main import main

sys.exit(main())
