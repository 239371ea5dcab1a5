import sys

from mfbo.cli.main import main

sys.exit(main())
