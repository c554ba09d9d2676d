"""Parameters as bounded functions of time, chosen to minimise a cost."""
