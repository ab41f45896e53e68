"""OVN on Turnout, in private namespaces."""
