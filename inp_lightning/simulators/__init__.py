"""The simulator interface, the built-in simulators, and adapters for your own."""
