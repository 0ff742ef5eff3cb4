"""The engine, and what every search knows: the box, its partition and the ledger of evaluations."""
