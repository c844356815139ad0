"""``python -m hardiflow``."""

from hardiflow.cli.main import main

raise SystemExit(main())
