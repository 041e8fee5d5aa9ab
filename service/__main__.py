"""`python -m service`, in a checkout."""

from service.cli import main

main()
