"""`python -m service`, which is how the launcher starts its children."""

from service.cli import main

main()
