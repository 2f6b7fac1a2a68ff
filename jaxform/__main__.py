"""`python -m jaxform`."""

from jaxform.frontend.cli import main

raise SystemExit(main())
