"""Arrays, collectives, memory, compiled C and Firedrake's internals. Nothing here knows about the equation."""
