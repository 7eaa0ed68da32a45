"""`--record`: writes all traffic of the links to tlog files."""
