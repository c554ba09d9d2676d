"""One member's solve: its steps, their interpolant, and the events between them."""
