"""Federated averaging under bounds on the clients' losses."""
