"""Annotations for integers that hold addresses, which an export must relocate."""

from typing import Annotated

from .records import Ints

# The address of a struct or of machine code, or 0 for none.
Address = Annotated[int, "address"]
Addresses = Annotated[Ints, "address"]
