"""The steps by which `enforce` and `certify` move the weights."""
