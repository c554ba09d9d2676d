"""What turns one member's jaxpr into a function over many."""
