"""Which uncertain values drive a result, over their whole range."""
