"""`python -m daejax` is the `daejax` command."""

from daejax.cli import main

raise SystemExit(main())
