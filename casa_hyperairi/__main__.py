"""`python -m casa_hyperairi` is the casa-hyperairi command."""

import sys

from casa_hyperairi.command import main

sys.exit(main())
